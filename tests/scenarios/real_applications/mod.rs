//! Debian's WordPress and MediaWiki, as `scripts/unpack-applications` leaves them, behind their presets.

mod mediawiki;
mod site;
mod visitor;
mod wordpress;

use site::Website;

/// 200 views of 20 pages: 70% with analytics or consent cookies, 20% by campaign links, and some reloads.
fn a_crowd_causes_one_render_of_each_page(site: &Website, path_of: impl Fn(usize) -> String) {
    let before = site.requests().len();
    for view in 0..200 {
        let (page, round) = (view % 20 + 1, view / 20);
        // Shifted in each round, so that every kind of visitor is the first on some page.
        let kind = (page + round) % 10;
        let cookies = match kind {
            0..4 => format!("Cookie: _ga=GA1.1.{view}; _gid=GA1.2.{view}; _fbp=fb.1.{view}"),
            4..7 => format!("Cookie: CookieConsent={view}; cookieyes-consent=id:{view}; _ga_X1=GS1.{view}"),
            _ => "Cookie:".into(),
        };
        let query = match kind {
            0 => format!("?utm_source=letter&utm_campaign=click-id-{view}&fbclid=click-id-{view}"),
            7 => format!("?gclid=click-id-{view}"),
            _ => String::new(),
        };
        let reload = match view % 13 {
            0 => "Cache-Control: max-age=0",
            1 => "Cache-Control: no-cache",
            _ => "Cache-Control:",
        };
        let response = site.visitor().ask(&(path_of(page) + &query), &["-H", &cookies, "-H", reload]);
        response.shows(&format!("Text of page {page}.")).hides("click-id");
    }
    let expected: Vec<_> = (1..=20).map(|page| format!("GET {}", path_of(page))).collect();
    assert_eq!(site.requests()[before..], expected);
}

trait Page {
    fn shows(&self, text: &str) -> &Self;
    fn hides(&self, text: &str) -> &Self;
    /// What stands between `start` and the next double quote.
    fn value_after(&self, start: &str) -> String;
}

impl Page for crate::harness::Message {
    #[track_caller]
    fn shows(&self, text: &str) -> &Self {
        assert!(self.text().contains(text), "no {text} in {self:?}");
        self
    }

    #[track_caller]
    fn hides(&self, text: &str) -> &Self {
        assert!(self.status() < 500 && !self.text().contains(text), "{text} in {self:?}");
        self
    }

    #[track_caller]
    fn value_after(&self, start: &str) -> String {
        self.shows(start).text().split_once(start).unwrap().1.split('"').next().unwrap().into()
    }
}
