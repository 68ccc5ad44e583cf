//! MediaWiki, on SQLite.

use super::site::{PASSWORD, Website};
use super::visitor::Visitor;
use super::{Page, a_crowd_causes_one_render_of_each_page};
use crate::harness::{Message, output_of};

const USER_MENU: &str = "id=\"pt-logout\"";

fn start(pages: usize) -> Website {
    let site = Website::start("mediawiki", "images");
    let folder = &site.folder;
    let install = format!(
        "maintenance/install.php --dbtype=sqlite --dbpath={folder}/database --confpath={folder} \
         --server=https://site.test --scriptpath= --skins=Vector --pass={PASSWORD} Wiki Admin"
    );
    output_of(site.php().env_remove("MW_CONFIG_FILE").args(install.split(' ')));
    let files =
        (1..=pages).map(|page| folder.write(&format!("Page_{page}"), format!("Text of page {page}.")));
    output_of(site.php().arg("maintenance/importTextFiles.php").args(files));
    site
}

fn log_in(site: &Website) -> Visitor<'_> {
    let (admin, form) = (site.visitor(), "/index.php?title=Special:UserLogin");
    let token = admin.get(form).value_after("name=\"wpLoginToken\" type=\"hidden\" value=\"");
    let (password, token) = (format!("wpPassword={PASSWORD}"), format!("wpLoginToken={token}"));
    let answer = admin.post(
        form,
        &["wpName=Admin", &password, &token, "wpRemember=1", "wpEditToken=+\\", "authAction=login"],
    );
    assert_eq!(answer.status(), 302, "{answer:?}");
    admin
}

/// A change through the API. `fields` are as curl's `-F` takes them.
#[track_caller]
fn change(user: &Visitor, fields: &[&str]) -> Message {
    let token = user.get("/api.php?action=query&meta=tokens&format=json").value_after("\"csrftoken\":\"");
    let token = format!("token={}", token.replace("\\\\", "\\"));
    let options: Vec<_> = fields.iter().flat_map(|field| ["-F", field]).chain(["-F", &token]).collect();
    let answer = user.ask("/api.php?format=json", &options);
    assert!(answer.text().contains("\"result\":\"Success\""), "{}", answer.text());
    answer
}

#[test]
#[ignore = "needs scripts/unpack-applications, and the Debian packages openssl and curl"]
fn pages_are_rendered_once_and_assets_are_hits_for_users_too() {
    let site = start(20);
    a_crowd_causes_one_render_of_each_page(&site, |page| format!("/wiki/Page_{page}"));

    let admin = log_in(&site);
    for asset in [
        "/load.php?lang=en&modules=mediawiki.ui.button&only=styles&skin=vector",
        "/resources/assets/poweredby_mediawiki_88x31.png?6",
    ] {
        let first = admin.get(asset);
        for visitor in [&admin, &site.visitor()] {
            visitor.get(asset).has_status("hit").is(200, &first.body);
        }
    }
}

#[test]
#[ignore = "needs scripts/unpack-applications, and the Debian packages openssl and curl"]
fn users_stay_private_and_their_edits_comments_and_uploads_show_at_once() {
    let site = start(2);
    let (admin, stranger) = (log_in(&site), site.visitor());
    for target in ["/wiki/Page_1", "/wiki/Page_2?utm_source=letter", "/wiki/Special:Preferences"] {
        admin.alone_sees(USER_MENU, target, &[]);
    }
    admin.alone_sees("Admin", "/api.php?action=query&meta=userinfo&format=json&smaxage=600&maxage=600", &[]);
    let preview = ["wpTextbox1=secret-preview", "wpPreview=1", "wpUltimateParam=1"];
    admin.post("/index.php?title=Page_1&action=submit", &preview).shows("secret-preview");
    stranger.get("/wiki/Page_1").hides("secret-preview");

    // The edits go to another URL, so only MediaWiki's purges can remove these.
    let history = "/index.php?title=Page_1&action=history";
    for target in ["/wiki/Page_1", "/wiki/Page_2", history] {
        stranger.get(target);
        stranger.get(target).has_status("hit");
    }
    change(&admin, &["action=edit", "title=Page_1", "text=Edited.", "summary=A summary"]);
    stranger.get("/wiki/Page_1").shows("Edited.").hides(USER_MENU);
    stranger.get(history).shows("A summary");
    stranger.get("/wiki/Page_2").has_status("hit");

    for comment in ["A comment.", "A reply."] {
        change(&site.visitor(), &["action=edit", "title=Talk:Page_1", &format!("appendtext={comment}")]);
        stranger.get("/wiki/Talk:Page_1").shows(comment);
        stranger.get("/wiki/Talk:Page_1").has_status("hit");
    }

    for width in [8, 16] {
        let picture = site.picture(width);
        let file = format!("file=@{}", picture.display());
        let answer = change(&admin, &["action=upload", "filename=Picture.png", "ignorewarnings=1", &file]);
        let target = answer.value_after("\"url\":\"https://site.test");
        stranger.get(&target).is(200, std::fs::read(picture).unwrap());
        stranger.get(&target).has_status("hit");
    }
}
