//! `LimitRequestBody` and its kin, and mod_allowmethods.

use std::sync::Arc;

use super::Context::{Anywhere, Host, Path};
use super::{Directive, Outcome, directive};
use crate::config::builder::Builder;
use crate::config::values;
use crate::http::{FIELD_LIMIT, HEAD_LIMIT_BYTES, is_token};
use crate::route::limits::RequestLimits;
use crate::route::profile::Overrides;

pub(super) const DIRECTIVES: &[Directive] = &[
    directive(
        "LimitRequestBody",
        "SIZE",
        Anywhere(Overrides::ALL),
        "A request with a larger body gets 413. By default, and with 0, there is no limit",
        |builder, words| {
            let limit = Some(values::size(&words[0])?).filter(|bytes| *bytes > 0);
            builder.change(move |profile| profile.request_limits.body_bytes = limit)
        },
    ),
    directive("LimitRequestLine", "SIZE", Host, "A longer request line gets 414", |builder, words| {
        head_limit(builder, values::size(&words[0])?, HEAD_LIMIT_BYTES, |limits| &mut limits.line_bytes)
    }),
    directive("LimitRequestFieldSize", "SIZE", Host, "A longer header line gets 400", |builder, words| {
        head_limit(builder, values::size(&words[0])?, HEAD_LIMIT_BYTES, |limits| &mut limits.field_bytes)
    }),
    directive(
        "LimitRequestFields",
        "N",
        Host,
        "A request with more header lines gets 400",
        |builder, words| {
            head_limit(builder, values::count(&words[0])?, FIELD_LIMIT, |limits| &mut limits.fields)
        },
    ),
    directive(
        "LimitXMLRequestBody",
        "SIZE",
        Anywhere(Overrides::ALL),
        "It has no effect, as no body is read as XML",
        |builder, words| {
            values::size(&words[0])?;
            builder.notice(
                "LimitXMLRequestBody is skipped: no body is read as XML. LimitRequestBody limits all",
            );
            Ok(())
        },
    ),
    directive(
        "AllowMethods",
        "reset|METHOD...",
        Path,
        "Other methods get 405. GET includes HEAD, and `TraceEnable` decides about TRACE",
        methods,
    ),
];

/// 0 stands for no limit.
fn head_limit(
    builder: &mut Builder,
    limit: u64,
    highest: usize,
    place: fn(&mut RequestLimits) -> &mut Option<usize>,
) -> Outcome {
    let limit = usize::try_from(limit).ok().filter(|limit| (1..=highest).contains(limit));
    if limit.is_none() {
        let name = &builder.line.name;
        builder.notice(format!(
            "{name} cannot raise the limit on a request's head, which is 64 KiB and 256 fields"
        ));
    }
    builder.change(move |profile| *place(&mut profile.request_limits) = limit)
}

fn methods(builder: &mut Builder, words: &[String]) -> Outcome {
    if let Some(word) = words.iter().find(|word| !is_token(word.as_bytes()) || word.starts_with(['+', '-'])) {
        return Err(format!("{word:?} is not a method, such as GET"));
    }
    let mut names = words.to_vec();
    if words.iter().any(|word| word == "GET" || word == "HEAD") {
        names.retain(|name| name != "GET" && name != "HEAD");
        names.splice(..0, ["GET".into(), "HEAD".into()]);
    }
    let is_reset = matches!(words, [word] if word.eq_ignore_ascii_case("reset"));
    let methods = (!is_reset).then(|| Arc::<[String]>::from(names));
    builder.change(move |profile| profile.request_limits.methods.clone_from(&methods))
}
