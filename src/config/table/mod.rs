//! Every setting, declared once.

mod caching;
mod limits;
mod operations;
mod purging;
mod server;
mod surrogates;
mod tls;
mod visitors;

use super::setting::{Group, Setting};
use super::values;

pub const GROUPS: &[Group] = &[
    Group { title: "What to serve", settings: server::SOURCES },
    Group { title: "Server", settings: server::SERVER },
    Group { title: "Origins", settings: operations::ORIGINS },
    Group { title: "Rate limits", settings: limits::LIMITS },
    Group { title: "HTTPS", settings: tls::CLIENTS },
    Group { title: "OCSP stapling", settings: tls::STAPLING },
    Group { title: "HTTPS origins", settings: tls::ORIGINS },
    Group { title: "Administration", settings: operations::ADMINISTRATION },
    Group { title: "Purging", settings: purging::PURGING },
    Group { title: "Logs", settings: operations::LOGS },
    Group { title: "Timeouts", settings: server::TIMEOUTS },
    Group { title: "Memory", settings: server::MEMORY },
    Group { title: "Disk", settings: server::DISK },
    Group { title: "The shared cache", settings: tls::SHARING },
    Group { title: "What is stored", settings: caching::STORAGE },
    Group { title: "Lifetimes", settings: caching::LIFETIMES },
    Group { title: "The key", settings: caching::KEY },
    Group { title: "Cookies and parameters", settings: visitors::REQUESTS },
    Group { title: "Pages and assets", settings: visitors::RESPONSES },
    Group { title: "Serving", settings: caching::SERVING },
    Group { title: "Fields from the origin, and ESI", settings: surrogates::STEERING },
];

pub fn settings() -> impl Iterator<Item = &'static Setting> {
    GROUPS.iter().flat_map(|group| group.settings)
}

pub(super) const TIMEOUT: [&str; 2] = ["50ms", "365d"];
pub(super) const LIFETIME: [&str; 2] = ["0", "24000d"];
pub(super) const BODY_SIZE: [&str; 2] = ["0", "1024T"];

/// Adds an item to a list. `None` stands for no item.
fn push<T>(list: &mut Vec<T>, text: &str, parse: fn(&str) -> Result<T, String>) -> Result<(), String> {
    list.extend(values::unless_none(text).map(parse).transpose()?);
    Ok(())
}
