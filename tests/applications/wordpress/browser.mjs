// Logs in to WordPress in headless Chromium, edits, comments and uploads, and prints what it saw as JSON.
// Arguments: the directory with node_modules, the cache's address for HTTPS, and a picture.

import { createRequire } from "node:module";

const [modules, cache, picture] = process.argv.slice(2);
const site = "https://site.test";
const puppeteer = createRequire(`${modules}/`)("puppeteer-core");
const browser = await puppeteer.launch({
  executablePath: "/usr/bin/chromium",
  // Nothing but the cache can be reached.
  args: ["--no-sandbox", "--no-proxy-server", "--ignore-certificate-errors",
    `--host-resolver-rules=MAP site.test ${cache}, MAP * ~NOTFOUND`],
  pipe: true,
});
try {
  const page = await browser.newPage();
  const failures = [];
  page.setDefaultTimeout(90_000);
  page.on("dialog", (dialog) => dialog.accept());
  page.on("response", (response) => response.status() >= 500 && failures.push(response.url()));
  page.on("request", (request) => request.url().startsWith("http:") && failures.push(request.url()));
  const fill = (selector, text) => page.$eval(selector, (field, value) => (field.value = value), text);
  const submit = (selector) => Promise.all([page.waitForNavigation(), page.$eval(selector, (button) => button.click())]);

  await page.goto(`${site}/post-1/`);
  const anonymous = await page.content();

  await page.goto(`${site}/wp-login.php?redirect_to=${site}/post-1/`);
  await fill("#user_login", "admin");
  await fill("#user_pass", "open-sesame-42");
  await submit("#wp-submit");
  const loggedIn = await page.content();

  await fill("#comment", "Commented in a browser.");
  await submit("#submit");

  await page.goto(`${site}/wp-admin/post.php?post=101&action=edit`);
  await page.waitForFunction('window.wp?.data?.select("core/editor")?.getCurrentPostId()', { polling: 100 });
  await page.evaluate(async () => {
    const editor = wp.data.dispatch("core/editor");
    await editor.editPost({ title: "Edited in a browser" });
    await editor.savePost();
  });

  await page.goto(`${site}/wp-admin/media-new.php?browser-uploader`);
  await (await page.$("#async-upload")).uploadFile(picture);
  await submit("#html-upload");

  const hasBar = (html) => html.includes('id="wpadminbar"');
  console.log(JSON.stringify({ bars: [anonymous, loggedIn].map(hasBar), failures }));
} finally {
  await browser.close();
}
