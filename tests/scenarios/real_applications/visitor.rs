//! One person's curl, with a cookie jar.

use std::process::Command;

use super::site::Website;
use crate::harness::{Folder, Message, output_of};

pub struct Visitor<'a> {
    site: &'a Website,
    folder: Folder,
}

impl<'a> Visitor<'a> {
    pub fn new(site: &'a Website) -> Self {
        Self { site, folder: Folder::new() }
    }

    #[track_caller]
    pub fn get(&self, target: &str) -> Message {
        self.ask(target, &[])
    }

    /// Each field is `name=value`, not yet encoded.
    #[track_caller]
    pub fn post(&self, target: &str, fields: &[&str]) -> Message {
        self.ask(target, &fields.iter().flat_map(|field| ["--data-urlencode", field]).collect::<Vec<_>>())
    }

    /// Follows no redirect.
    #[track_caller]
    pub fn ask(&self, target: &str, options: &[&str]) -> Message {
        let mut curl = Command::new("curl");
        curl.current_dir(self.folder.path(""));
        curl.args("-sSig --compressed --noproxy * --max-time 120 -b jar -c jar -H Expect:".split(' '));
        curl.arg("--cacert").arg(self.site.pki.0.path("ca.pem"));
        curl.args(["--connect-to", &format!("::{}", self.site.secure_address())]).args(options);
        let output = output_of(curl.arg(format!("https://site.test{target}")));
        let mut rest = &output[..];
        let head = Message::read_head(&mut rest).unwrap();
        Message { body: rest.into(), ..head }
    }

    /// Asserts that only this visitor sees `secret`, whether a stranger asks before or after.
    #[track_caller]
    pub fn alone_sees(&self, secret: &str, target: &str, options: &[&str]) {
        use super::Page;
        for _ in 0..2 {
            self.ask(target, options).shows(secret);
            self.site.visitor().get(target).hides(secret);
        }
    }
}
