//! Reading values as people type them. Each error says what would be accepted.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;
use tracing::Level;

use crate::http::uri::{Authority, OwnedSite, Scheme, Site};
use crate::http::{Name, is_token};
use crate::policy::browser::BrowserControl;
use crate::telemetry::output::Target;

pub fn switch(text: &str) -> Result<bool, String> {
    match text.to_ascii_lowercase().as_str() {
        "on" | "true" | "yes" | "1" => Ok(true),
        "off" | "false" | "no" | "0" => Ok(false),
        _ => Err("expected on or off".into()),
    }
}

pub fn count(text: &str) -> Result<u64, String> {
    text.parse().map_err(|_| "expected a whole number".into())
}

/// Bytes. Units are powers of 1024 however they are spelt.
pub fn size(text: &str) -> Result<u64, String> {
    scaled(text, |unit| {
        let prefix = unit.strip_suffix("ib").filter(|prefix| !prefix.is_empty()).or(unit.strip_suffix('b'));
        let power = ["", "k", "m", "g", "t"].iter().position(|known| *known == prefix.unwrap_or(unit))?;
        Some(1 << (10 * power))
    })
    .ok_or_else(|| "expected a size such as 4096, 512M, 1.5G or 2GiB".into())
}

pub fn time(text: &str) -> Result<Duration, String> {
    scaled(text, |unit| match unit {
        "ms" => Some(1),
        "" | "s" | "sec" => Some(1000),
        "m" | "mi" | "min" => Some(60_000),
        "h" => Some(3_600_000),
        "d" => Some(86_400_000),
        _ => None,
    })
    .map(Duration::from_millis)
    .ok_or_else(|| "expected a time such as 90, 250ms, 90s, 5m, 1h or 7d".into())
}

/// A decimal number times its unit, exactly, rounded down.
fn scaled(text: &str, unit_value: impl Fn(&str) -> Option<u64>) -> Option<u64> {
    let unit = text.trim_start_matches(|letter: char| letter.is_ascii_digit() || letter == '.');
    let number = &text[..text.len() - unit.len()];
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let digits: u128 = format!("{whole}{fraction}").parse().ok()?;
    let unit = unit_value(&unit.trim_start().to_ascii_lowercase())?;
    (digits.checked_mul(unit.into())? / 10_u128.checked_pow(fraction.len().try_into().ok()?)?).try_into().ok()
}

pub fn factor(text: &str) -> Result<f64, String> {
    (text.parse().ok().filter(|factor: &f64| factor.is_finite() && *factor >= 0.0))
        .ok_or_else(|| "expected a number that is not negative, such as 0.1".into())
}

pub fn status(text: &str) -> Result<u16, String> {
    (text.parse().ok().filter(|status| (200..600).contains(status)))
        .ok_or_else(|| format!("{text:?} is not a status from 200 to 599"))
}

/// One status, or a class such as `5xx`.
pub fn statuses(text: &str) -> Result<std::ops::RangeInclusive<u16>, String> {
    match text.to_ascii_lowercase().strip_suffix("xx").map(|class| status(&format!("{class}00"))) {
        Some(Ok(first)) => Ok(first..=first + 99),
        _ => status(text).map(|status| status..=status),
    }
}

pub fn cache_control(text: &str) -> Result<Option<Arc<BrowserControl>>, String> {
    unless_none(text).map(|text| BrowserControl::parse(text).map(Arc::new)).transpose()
}

pub fn listen_address(text: &str) -> Result<SocketAddr, String> {
    let with_port = |ip: Ipv4Addr, port: &str| port.parse().ok().map(|port| SocketAddr::from((ip, port)));
    (text.parse().ok())
        .or_else(|| with_port(Ipv4Addr::LOCALHOST, text.strip_prefix("localhost:")?))
        .ok_or_else(|| {
            "expected an IP address and a port, such as 127.0.0.1:8080, 0.0.0.0:80 or [::1]:8080".into()
        })
}

pub fn network(text: &str) -> Result<IpNet, String> {
    (text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from)))
        .map_err(|_| format!("{text:?} is not an address or a network such as 10.0.0.0/8"))
}

/// A URL's site, and whatever follows it.
pub fn url(text: &str) -> Result<(OwnedSite, &[u8]), String> {
    let (site, rest) = Site::split(text.as_bytes()).ok_or("expected a URL such as http://127.0.0.1:3000")?;
    Ok((site.into(), rest))
}

pub fn origin(text: &str) -> Result<OwnedSite, String> {
    match url(text)? {
        (site, _) if site.port == Some(0) => Err("port 0 cannot be connected to".into()),
        (site, b"" | b"/") => Ok(site),
        _ => Err("an origin is a scheme, a host and a port, without a path".into()),
    }
}

/// `[scheme://]host[:port]`.
pub fn server_name(text: &str) -> Result<OwnedSite, String> {
    let site = match Site::split(text.as_bytes()) {
        Some((site, b"" | b"/")) => Some(site),
        _ => Authority::parse(text.as_bytes()).map(|authority| Site { scheme: Scheme::Http, authority }),
    };
    site.map(OwnedSite::from).ok_or_else(|| "expected a host name. Wildcards belong in ServerAlias".into())
}

pub fn word(text: &str) -> Result<String, String> {
    if text.is_empty() { Err("expected a name".into()) } else { Ok(text.into()) }
}

/// A path and a query that can stand in a request line.
pub fn target(text: &str) -> Result<String, String> {
    let is_valid = text.starts_with('/') && text.bytes().all(|byte| byte.is_ascii_graphic());
    if is_valid { Ok(text.into()) } else { Err(format!("{text:?} is not a path such as /health")) }
}

pub fn log_target(text: &str) -> Result<Target, String> {
    Ok(match (text, text.strip_prefix('|')) {
        // Under a service manager these are sockets, which cannot be opened by name.
        ("-" | "/dev/stdout" | "/proc/self/fd/1", _) => Target::StandardOutput,
        ("/dev/stderr" | "/proc/self/fd/2", _) => Target::StandardError,
        (_, Some(command)) => Target::Program(word(command.trim_start_matches(['|', '$']).trim())?),
        _ => Target::File(path(text)?),
    })
}

/// From a file, or else from the environment.
pub fn admin_token(file: Option<&std::path::Path>) -> Result<Option<String>, String> {
    let read = |path: &std::path::Path| {
        crate::runtime::secrets::read(path)
            .map(|bytes| String::from_utf8_lossy(&bytes).into_owned())
            .map_err(|error| format!("cannot read {}: {error}", path.display()))
    };
    let token = file.map(read).transpose()?.or(std::env::var("QUICKHIT_ADMIN_TOKEN").ok());
    match token.as_deref().map(|token| token.trim_start_matches('\u{feff}').trim()) {
        Some(token) if token.is_empty() || !token.bytes().all(|byte| byte.is_ascii_graphic()) => {
            let source = file.map_or("QUICKHIT_ADMIN_TOKEN".into(), |file| file.display().to_string());
            Err(format!("the admin token must be one word of printable ASCII. It is read from {source}"))
        }
        token => Ok(token.map(String::from)),
    }
}

pub fn log_level(text: &str) -> Result<Level, String> {
    match text.to_ascii_lowercase().trim_end_matches(|letter: char| letter.is_ascii_digit()) {
        "emerg" | "alert" | "crit" | "error" => Ok(Level::ERROR),
        "warn" => Ok(Level::WARN),
        "notice" | "info" | "debug" | "trace" => Ok(Level::INFO),
        _ => Err("expected error, warn or info".into()),
    }
}

/// Picks by a word in any letter case.
pub fn one_of<T: Copy>(text: &str, choices: &[(&str, T)]) -> Result<T, String> {
    let chosen = choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(text)).map(|(_, value)| *value);
    let names = || choices.iter().map(|(name, _)| *name).collect::<Vec<_>>().join(", ");
    chosen.ok_or_else(|| format!("{text:?} is not one of {}", names()))
}

/// Absolute, and without `.`, `..` or a final slash, so that paths can be compared as text. The root is empty.
pub(super) fn plain_path(path: &std::path::Path) -> String {
    let mut parts = Vec::new();
    for part in std::path::absolute(path).as_deref().unwrap_or(path).components() {
        match part {
            std::path::Component::Normal(name) => parts.push(format!("/{}", name.display())),
            std::path::Component::ParentDir => drop(parts.pop()),
            _ => {}
        }
    }
    parts.concat()
}

pub fn path(text: &str) -> Result<std::path::PathBuf, String> {
    if text.is_empty() { Err("expected a path".into()) } else { Ok(text.into()) }
}

pub fn path_prefix(text: &str) -> Result<String, String> {
    if text.starts_with('/') && !text.contains(['?', '#']) {
        Ok(text.to_owned())
    } else {
        Err("expected the start of a path, such as /images/, without a query".into())
    }
}

/// `None` for httpd's word `None`, which stands for an empty list.
pub fn unless_none(text: &str) -> Option<&str> {
    (!text.eq_ignore_ascii_case("none")).then_some(text)
}

pub fn field_name(text: &str) -> Result<String, String> {
    if is_token(text.as_bytes()) && text != "*" {
        Ok(text.to_ascii_lowercase())
    } else {
        Err(format!("{text:?} is not a header name"))
    }
}

pub fn removable_field_name(text: &str) -> Result<String, String> {
    match Name::of(text.as_bytes()) {
        Name::Vary | Name::ContentEncoding => Err(format!("without {text}, clients would get wrong bodies")),
        _ => field_name(text),
    }
}

/// For messages: `redis:PASSWORD@HOST` and `http://USER:PASSWORD@HOST` lose what is secret.
pub(super) fn without_password(text: &str) -> String {
    // Some Redis clients take it as `HOST,password=SECRET`.
    if let Some(start) = text.to_ascii_lowercase().find(",password=") {
        return format!("{},password=…", without_password(&text[..start]));
    }
    let Some((login, rest)) = text.rsplit_once('@') else { return text.into() };
    match login.split_once(':') {
        Some((scheme, _)) => format!("{scheme}:…@{rest}"),
        None if login.contains(' ') => text.into(),
        None => format!("…@{rest}"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes() {
        for (text, bytes) in
            [("0", 0), ("7B", 7), ("512m", 512 << 20), ("1.5G", 3 << 29), ("2 GiB", 2 << 30), ("5kb", 5120)]
        {
            assert_eq!(size(text), Ok(bytes), "{text}");
        }
        for text in ["", "M", "-1", "1.2.3", "1,5G", "1e3", "12x", "1ib", "99999999T"] {
            assert!(size(text).is_err(), "{text}");
        }
    }

    #[test]
    fn times() {
        for (text, milliseconds) in
            [("90", 90_000), ("0.5s", 500), ("250ms", 250), ("2M", 120_000), ("1h", 3_600_000)]
        {
            assert_eq!(time(text), Ok(Duration::from_millis(milliseconds)), "{text}");
        }
        for text in ["", ".", "-1", "1y", "soon", "1h30m"] {
            assert!(time(text).is_err(), "{text}");
        }
    }
}
