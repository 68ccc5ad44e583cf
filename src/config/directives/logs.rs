//! mod_log_config.

use std::sync::{Arc, OnceLock};

use super::Context::Host;
use super::{Directive, Outcome, directive};
use crate::config::builder::Builder;
use crate::config::findings::Place;
use crate::config::{Config, values};
use crate::route::expression::Clause;
use crate::route::log_format::{AccessLog, LogFormat};
use crate::telemetry::output::Target;

pub(super) const DIRECTIVES: &[Directive] = &[
    directive(
        "LogFormat",
        "FORMAT [NICKNAME]",
        Host,
        "Name a format, or without a name set that of `TransferLog`",
        |builder, words| {
            if words.len() == 2 {
                LogFormat::parse(&words[0])?;
            }
            let nickname = words.get(1).map_or(String::new(), |name| name.to_ascii_lowercase());
            builder.pending.logs.nicknames.push((builder.host, nickname, words[0].clone()));
            Ok(())
        },
    ),
    directive(
        "CustomLog",
        "FILE|\"|COMMAND\" FORMAT [env=[!]VARIABLE|expr=CONDITION]",
        Host,
        "An access log. A virtual host that has any does not use the server's",
        |builder, words| {
            let condition = words.get(2).map(|word| Clause::parse(word));
            add(builder, &words[0], words[1].clone(), condition.transpose()?)
        },
    ),
    directive(
        "TransferLog",
        "FILE|\"|COMMAND\"",
        Host,
        "The same in the last format without a name, or else `common`",
        |builder, words| add(builder, &words[0], String::new(), None),
    ),
];

/// A log may name a format that is defined further down.
#[derive(Default)]
pub(in crate::config) struct Logs {
    /// By host.
    nicknames: Vec<(usize, String, String)>,
    unresolved: Vec<(usize, String, Arc<AccessLog>, Place)>,
}

pub(in crate::config) fn target(builder: &Builder, text: &str) -> Result<Target, String> {
    Ok(match values::log_target(text)? {
        Target::File(path) => Target::File(builder.server_root.join(path)),
        // Its relative paths start where the file's do.
        Target::Program(command) => Target::Program(format!(
            "cd '{}' && {command}",
            builder.server_root.display().to_string().replace('\'', r"'\''")
        )),
        other => other,
    })
}

pub(in crate::config) fn log_to(
    config: &mut Config,
    target: Target,
    condition: Option<Clause>,
) -> Arc<AccessLog> {
    let targets = &mut config.log_targets;
    let target = targets.iter().position(|known| *known == target).unwrap_or_else(|| {
        targets.push(target);
        targets.len() - 1
    });
    Arc::new(AccessLog { target, format: OnceLock::new(), condition })
}

fn add(builder: &mut Builder, file: &str, format: String, condition: Option<Clause>) -> Outcome {
    let target = target(builder, file)?;
    let (log, is_first) = (log_to(&mut builder.config, target, condition), builder.is_first("CustomLog"));
    builder.pending.logs.unresolved.push((
        builder.host,
        format,
        Arc::clone(&log),
        builder.line.place.clone(),
    ));
    builder.change(move |profile| {
        profile.logs.retain(|_| !is_first);
        profile.logs.push(Arc::clone(&log));
    })
}

pub(in crate::config) fn resolve(builder: &mut Builder) {
    let Logs { nicknames, unresolved } = std::mem::take(&mut builder.pending.logs);
    for (host, text, log, place) in unresolved {
        let defined = |name: &str| {
            let by = |owner| {
                nicknames
                    .iter()
                    .rfind(|(own, nickname, _)| *own == owner && nickname.eq_ignore_ascii_case(name))
            };
            by(host).or(by(0)).map(|(_, _, format)| format.as_str())
        };
        let named = if text.is_empty() { defined("").unwrap_or("common") } else { &text };
        match LogFormat::parse(defined(named).unwrap_or(named)) {
            Ok(format) => _ = log.format.set(format.into()),
            Err(cause) => builder.findings.error(&place, cause),
        }
    }
}
