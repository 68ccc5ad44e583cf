//! The settings that tell an application's anonymous visitors from its users, and give its pages a lifetime.

use super::{LIFETIME, push};
use crate::config::setting::Kind::{List, Switch, Text, Time};
use crate::config::setting::Scope::Path;
use crate::config::{Setting, values};
use crate::route::Profile;

/// These lists add to what is inherited, so that one more name cannot undo a preset's.
fn keep(_: &mut Profile) {}

fn add_field(list: &mut Vec<String>, text: &str) -> Result<(), String> {
    if values::unless_none(text).is_none() {
        list.clear();
    }
    push(list, text, values::field_name)
}

pub(super) const REQUESTS: &[Setting] = &[
    Setting {
        flag: "ignore-cookies",
        directive: Some("CacheIgnoreCookies"),
        default: None,
        help: "Cookies to remove from a cacheable request, before the cache and the origin see it. In this group a * \
               matches anything, !NAME is an exception, and a list adds to the one before unless it starts with None",
        kind: Path(List("PATTERNS", keep, |profile, text| profile.rules.screen.ignored_cookies.add(text))),
    },
    Setting {
        flag: "bypass-cookies",
        directive: Some("CacheBypassCookies"),
        default: None,
        help: "A request with one of these cookies is neither looked up nor stored, and keeps all its cookies",
        kind: Path(List("PATTERNS", keep, |profile, text| profile.rules.screen.bypass_cookies.add(text))),
    },
    Setting {
        flag: "vary-by-cookies",
        directive: Some("CacheVaryByCookies"),
        default: None,
        help: "Cookies whose values select a variant. A response that changes one is not stored",
        kind: Path(List("NAMES", keep, |profile, text| profile.rules.screen.selecting_cookies.add(text))),
    },
    Setting {
        flag: "bypass-params",
        directive: Some("CacheBypassParams"),
        default: None,
        help: "A request with one of these query parameters is neither looked up nor stored",
        kind: Path(List("PATTERNS", keep, |profile, text| profile.rules.screen.bypass_parameters.add(text))),
    },
    Setting {
        flag: "tracking-params",
        directive: Some("CacheTrackingParams"),
        default: None,
        help: "Query parameters to remove from a cacheable request. A redirect within the site gets them back",
        kind: Path(List("PATTERNS", keep, |profile, text| {
            profile.rules.screen.tracking_parameters.add(text)
        })),
    },
    Setting {
        flag: "bypass-headers",
        directive: Some("CacheBypassHeaders"),
        default: None,
        help: "A request with one of these headers is neither looked up nor stored",
        kind: Path(List("NAMES", keep, |profile, text| {
            add_field(&mut profile.rules.screen.bypass_fields, text)
        })),
    },
    Setting {
        flag: "echoed-headers",
        directive: Some("CacheEchoedHeaders"),
        default: None,
        help: "Request headers that select a variant, which is stored only if the response repeats their value",
        kind: Path(List("NAMES", keep, |profile, text| add_field(&mut profile.rules.echoed_headers, text))),
    },
];

pub(super) const RESPONSES: &[Setting] = &[
    Setting {
        flag: "page-lifetime",
        directive: Some("CachePageLifetime"),
        default: None,
        help: "The lifetime of a response that states none and is no asset. Visitors with a login get such pages too, \
               unless --bypass-cookies names their cookie. 0 turns it off",
        kind: Path(Time(LIFETIME, |profile, time| profile.rules.page_lifetime = time)),
    },
    Setting {
        flag: "page-params",
        directive: Some("CachePageParams"),
        default: None,
        help: "A URL with a query gets --page-lifetime only if all its parameters are among these",
        kind: Path(List("PATTERNS", keep, |profile, text| profile.rules.page_parameters.add(text))),
    },
    Setting {
        flag: "asset-lifetime",
        directive: Some("CacheAssetLifetime"),
        default: None,
        help: "The lifetime of a style sheet, script, font, image, audio or video that states none, with any query. \
               0 turns it off",
        kind: Path(Time(LIFETIME, |profile, time| profile.rules.asset_lifetime = time)),
    },
    Setting {
        flag: "max-page-lifetime",
        directive: Some("CacheMaxPageLifetime"),
        default: None,
        help: "The longest lifetime of a response that is no asset, whatever it states. 0 turns it off",
        kind: Path(Time(LIFETIME, |profile, time| {
            profile.rules.max_page_lifetime = Some(time).filter(|time| !time.is_zero())
        })),
    },
    Setting {
        flag: "browser-cache-control",
        directive: Some("CacheBrowserControl"),
        default: None,
        help: "The Cache-Control that clients get in place of a page's own, unless that has private or no-store. Or None",
        kind: Path(Text("VALUE", |profile, text| {
            values::cache_control(text).map(|control| profile.browser_controls.for_pages = control)
        })),
    },
    Setting {
        flag: "browser-asset-cache-control",
        directive: Some("CacheBrowserAssetControl"),
        default: None,
        help: "The same for assets",
        kind: Path(Text("VALUE", |profile, text| {
            values::cache_control(text).map(|control| profile.browser_controls.for_assets = control)
        })),
    },
    Setting {
        flag: "strip-set-cookie",
        directive: Some("CacheStripSetCookie"),
        default: Some("off"),
        help: "Store a response to which the origin gave a lifetime without its Set-Cookie, which then reaches nobody",
        kind: Path(Switch(|profile, on| profile.rules.strips_set_cookie = on)),
    },
    Setting {
        flag: "never-store-statuses",
        directive: Some("CacheNeverStoreStatuses"),
        default: None,
        help: "Statuses that are not stored, whatever their lifetime. 5xx stands for a class",
        kind: Path(List(
            "LIST",
            |profile| profile.rules.refused_statuses.clear(),
            |profile, text| push(&mut profile.rules.refused_statuses, text, values::statuses),
        )),
    },
];
