//! Presets: the directives that suit an application, and the signs by which its responses are known.

use std::collections::HashMap;
use std::sync::Arc;

use super::builder::{Builder, Layer};
use super::findings::Place;
use super::syntax::Reader;
use crate::http::Fields;
use crate::route::profile::Providers;
use crate::route::{Application, Prefix};

pub struct Preset {
    pub name: &'static str,
    text: &'static str,
    /// A response field, and something in its value.
    field_signs: &'static [(&'static str, &'static str)],
    /// Something near the start of a page.
    page_signs: &'static [&'static str],
}

/// The others build on the first.
pub const PRESETS: [Preset; 7] = [
    Preset { name: "site", text: include_str!("site.conf"), field_signs: &[], page_signs: &[] },
    Preset {
        name: "wordpress",
        text: include_str!("wordpress.conf"),
        field_signs: &[
            ("Link", "api.w.org"),
            ("X-Redirect-By", "WordPress"),
            ("X-Pingback", "xmlrpc.php"),
            ("Set-Cookie", "wordpress_"),
        ],
        page_signs: &["content=\"WordPress ", "/wp-includes/css/", "/wp-content/themes/"],
    },
    Preset {
        name: "drupal",
        text: include_str!("drupal.conf"),
        field_signs: &[("X-Generator", "Drupal"), ("X-Drupal-Cache", ""), ("X-Drupal-Dynamic-Cache", "")],
        page_signs: &["content=\"Drupal "],
    },
    Preset {
        name: "magento",
        text: include_str!("magento.conf"),
        field_signs: &[
            ("X-Magento-Tags", ""),
            ("X-Magento-Cache-Debug", ""),
            ("Set-Cookie", "X-Magento-Vary="),
        ],
        page_signs: &["text/x-magento-init"],
    },
    Preset {
        name: "mediawiki",
        text: include_str!("mediawiki.conf"),
        field_signs: &[
            ("Cache-Control", "s-maxage=18000, must-revalidate, max-age=0"),
            ("Location", "Main_Page"),
            ("Content-Location", "Main_Page"),
        ],
        page_signs: &["content=\"MediaWiki ", "RLCONF="],
    },
    Preset {
        name: "symfony",
        text: include_str!("symfony.conf"),
        field_signs: &[
            ("X-Debug-Token", ""),
            ("X-Symfony-Cache", ""),
            ("X-Reverse-Proxy-TTL", ""),
            ("Link", "hydra/core#apiDocumentation"),
        ],
        page_signs: &[],
    },
    Preset {
        name: "nextjs",
        text: include_str!("nextjs.conf"),
        field_signs: &[
            ("X-Powered-By", "Next.js"),
            ("X-Nextjs-Cache", ""),
            ("Vary", "router-state-tree"),
            ("Vary", "Router-State-Tree"),
        ],
        page_signs: &["\"/_next/static/"],
    },
];

impl Preset {
    pub fn named(name: &str) -> Result<&'static Self, String> {
        let choices: Vec<_> = PRESETS.iter().map(|preset| (preset.name, preset)).collect();
        super::values::one_of(name, &choices)
    }

    /// The one that suits the application which made a response.
    pub fn recognise(fields: Fields<'_>, page_start: &[u8]) -> Option<&'static Self> {
        let contains = |text: &[u8], sign: &str| memchr::memmem::find(text, sign.as_bytes()).is_some();
        let is_in_field =
            |(name, sign): &(&str, &str)| fields.spelt(name.as_bytes()).any(|value| contains(value, sign));
        let by_page =
            || PRESETS.iter().find(|preset| preset.page_signs.iter().any(|sign| contains(page_start, sign)));
        PRESETS.iter().find(|preset| preset.field_signs.iter().any(is_in_field)).or_else(by_page)
    }

    /// With the lines that it builds on.
    pub fn text(&self) -> String {
        let [base, ..] = &PRESETS;
        if self.name == base.name { self.text.into() } else { format!("{}\n{}", base.text, self.text) }
    }
}

/// Reads the presets that hosts have chosen. A virtual host without one has the main server's.
pub(super) fn settle(builder: &mut Builder) {
    let main = builder.config.application.or(builder.pending.applications.get(&0).copied());
    let mut read = HashMap::new();
    for number in 0..builder.config.hosts.all.len() {
        let own = builder.pending.applications.get(&number).copied().filter(|_| number > 0);
        let Some(preset) = own.or(main) else { continue };
        let application = read.entry(preset.name).or_insert_with(|| Arc::new(compile(builder, preset)));
        let hosts = &mut builder.config.hosts.all;
        hosts[number].application = Some(Arc::clone(application));
        let is_up_to_operator = !builder.config.enabled.is_empty()
            || [0, number].iter().any(|owner| builder.pending.enabling_hosts.contains(owner));
        if !is_up_to_operator {
            hosts[number].scope.enabled.push((Prefix::new(None, ""), Providers::DISK));
        }
    }
}

fn compile(builder: &mut Builder, preset: &Preset) -> Application {
    let place = Place::of(format_args!("preset {}", preset.name));
    let lines = Reader::default().read_text(preset.text().as_bytes(), place, &mut builder.findings);
    let own_locations = std::mem::take(&mut builder.host().sections.locations);
    builder.is_in_preset = true;
    let changes = builder.read_layer(Layer::default(), lines);
    builder.is_in_preset = false;
    Application {
        changes,
        locations: std::mem::replace(&mut builder.host().sections.locations, own_locations),
    }
}
