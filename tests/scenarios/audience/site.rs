//! An origin and a tree of files whose answers depend on the request alone. The origin is honest about the
//! fields that clients send, but does not name `X-Tier`, which only the configuration sets.

use crate::harness::*;

/// What rules apply to, and what pages include.
pub const PARTS: &[&str] = &[
    "/origin/public",
    "/origin/tier",
    "/origin/team",
    "/origin/guessed",
    "/origin/account",
    "/origin/inner",
    "/files/plain.txt",
    "/files/index.html",
    "/files/first.html",
];

pub const WHOLES: &[&str] = &[
    "/origin/page/0",
    "/origin/page/1",
    "/origin/page/2",
    "/origin/page/3",
    "/origin/page/3?click=1",
    "/files/",
    "/files/",
    "/files/page.html",
    "/origin/moved?click=1",
    "/origin/moved?click=2",
];

pub struct Pages(u64);

impl Pages {
    pub fn of(seed: u64) -> Self {
        Self(seed)
    }

    /// Few parts each, as one that is personal hides whatever is wrong with the others.
    fn text(&self, number: u64) -> String {
        let mut dice = Dice(self.0 << 8 | number);
        let element = |dice: &mut Dice| match dice.below(9) {
            2 => {
                let test = dice.pick(&["req('X-Team') == 'red'", "-R '127.0.0.2'", "-n v('MARK')"]);
                let part = dice.pick(PARTS);
                format!(
                    "<!--#if expr=\"{test}\" --><!--#include virtual=\"{part}\" --><!--#else -->no<!--#endif -->"
                )
            }
            0 => {
                let name = dice.pick(&["MARK", "REMOTE_ADDR", "HTTP_X_TEAM", "HTTP_COOKIE", "REMOTE_USER"]);
                format!("<!--#echo var=\"{name}\" -->")
            }
            1 => "<!--#include virtual=\"/files/\" -->".into(),
            _ => format!("<!--#include virtual=\"{}\" -->", dice.pick(PARTS)),
        };
        (0..1 + dice.below(2)).map(|_| format!("[{}]", element(&mut dice))).collect()
    }

    pub fn write_files(&self, folder: &Folder) {
        let hash = "{SHA}5en6G6MezRroT3XKqkdPOmY/BfQ=";
        folder.write_old("users", format!("carol:{hash}\ncleo:{hash}\n"));
        for name in ["plain.txt", "index.html", "first.html"] {
            folder.write_old(&format!("www/files/{name}"), format!("the file {name}"));
        }
        folder.write_old("www/files/page.html", self.text(9));
    }
}

/// Paths begin with the seed.
pub fn respond(exchange: Exchange) {
    const PUBLIC: &str = "200\nCache-Control: public, max-age=600";
    let request = &exchange.request;
    let (seed, target) = request.line.split(' ').nth(1).unwrap()[1..].split_once('/').unwrap();
    let field = |name| request.field(name).unwrap_or_default();
    let session = field("Cookie").split("sid=").nth(1).unwrap_or_default().to_owned();
    let user = [session, field("X-API-Key"), field("Authorization")].concat();
    let (head, body) = match target.split('?').next().unwrap() {
        "tier" => (PUBLIC.into(), format!("tier {}", field("X-Tier"))),
        "team" => (format!("{PUBLIC}\nVary: X-Team"), format!("team {}", field("X-Team"))),
        "guessed" => (format!("200\nLast-Modified: {}", date(-1_000_000)), format!("feed of {user}")),
        "account" => ("200\nCache-Control: no-store".into(), format!("account of {user}")),
        "inner" => (format!("{PUBLIC}\nContent-Type: text/html"), "<!--#include virtual=\"tier\" -->".into()),
        "moved" => (format!("301\nLocation: /new/{target}"), String::new()),
        path if let Some(number) = path.strip_prefix("page/") => (
            format!("{PUBLIC}\nContent-Type: text/html"),
            Pages::of(seed.parse().unwrap()).text(number.parse().unwrap()),
        ),
        path => (PUBLIC.into(), format!("the page {path}")),
    };
    exchange.reply(&head, body);
}
