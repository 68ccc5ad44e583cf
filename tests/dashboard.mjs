// Drives the dashboard in headless Chromium, and prints what it shows as JSON.
// Arguments: the directory with node_modules, the dashboard's URL, a URL to purge, and a file for a screenshot.

import { createRequire } from "node:module";

const [modules, dashboard, purged, screenshot] = process.argv.slice(2);
const puppeteer = createRequire(`${modules}/`)("puppeteer-core");
const browser = await puppeteer.launch({
  executablePath: "/usr/bin/chromium",
  // Nothing but loopback can be reached.
  args: ["--no-sandbox", "--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"],
  pipe: true,
});
try {
  const page = await browser.newPage();
  const errors = [], requests = new Set();
  page.on("pageerror", (error) => errors.push(error.message));
  page.on("console", (message) => message.type() === "error" && errors.push(message.text()));
  page.on("request", (request) => request.url().startsWith("data:") || requests.add(new URL(request.url()).host));
  await page.setViewport({ width: 1200, height: 720 });
  await page.goto(dashboard);
  const points = Number(process.env.POINTS ?? 2);
  await page.waitForFunction(`samples.length >= ${points} && document.querySelector("#urls td")`, { timeout: 90_000 });
  await page.type("#text", purged);
  await page.click("button");
  await page.waitForFunction('document.querySelector("#outcome").textContent');
  await page.screenshot({ path: screenshot, fullPage: true });
  const shown = await page.evaluate(() => ({
    text: document.body.innerText,
    markup: document.querySelectorAll("td *").length,
    plotted: [...document.querySelectorAll("canvas")].filter((canvas) =>
      canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height).data.some((value) => value)).length,
  }));
  console.log(JSON.stringify({ ...shown, errors, hosts: requests.size }));
} finally {
  await browser.close();
}
