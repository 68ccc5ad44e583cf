//! The command line.

mod arguments;
mod clean;
mod demo;
mod environment;
mod generate;
mod remote;
mod top;
mod warm;

use std::error::Error;
use std::io::Write;
use std::path::Path;
use std::process::ExitCode;
use std::sync::Arc;

use crate::config::describe::Trial;
use crate::config::{Config, Finding, Flags};
use crate::server::{Predecessor, Server, act_as_launcher};
use crate::telemetry::log;

/// As clap uses for the mistakes that it finds.
const USAGE_FAILURE: u8 = 2;

pub fn main() -> ExitCode {
    crate::runtime::heap::begin_small();
    if let Some(outcome) = act_as_launcher() {
        return outcome.unwrap_or_else(|error| fail(&error, ExitCode::FAILURE));
    }
    let words: Vec<_> = std::env::args_os().collect();
    if words.first().is_some_and(|program| Path::new(program).ends_with("htcacheclean")) {
        return clean::main(words);
    }
    if words.get(1).is_some_and(|word| word == "clean") {
        return clean::main(["quickhit clean".into()].into_iter().chain(words.into_iter().skip(2)));
    }
    environment::warn_of_misspellings(arguments::all_flags());
    let matches = arguments::command().get_matches();
    let (subcommand, matches) = matches.subcommand().unwrap_or(("", &matches));
    let result = match subcommand {
        "purge" => remote::purge(matches),
        "explain" => remote::explain(matches),
        "health" => remote::health(matches),
        "top" => top::run(matches),
        "warm" => warm::run(matches),
        "generate" => generate::run(matches),
        _ => return configure(subcommand, matches),
    };
    conclude(result)
}

fn conclude(result: Result<(), Box<dyn Error>>) -> ExitCode {
    result.map_or_else(|error| fail(&*error, ExitCode::FAILURE), |()| ExitCode::SUCCESS)
}

/// The commands that need a configuration.
fn configure(subcommand: &str, matches: &clap::ArgMatches) -> ExitCode {
    let mut flags = arguments::flags(matches);
    let demo = (subcommand == "demo").then(demo::start_origin).transpose();
    match &demo {
        Ok(origin) => origin.iter().for_each(|origin| flags.add("origin", origin)),
        Err(error) => return fail(error, ExitCode::FAILURE),
    }
    // First, because the configuration may name files that only it could read.
    let predecessor = match Predecessor::meet() {
        Ok(predecessor) => predecessor,
        Err(error) => return fail(&error, ExitCode::FAILURE),
    };
    let config = match load(&flags, subcommand == "check" && matches.get_flag("all")) {
        Ok(config) => config,
        Err(code) => return code,
    };
    conclude(match subcommand {
        "check" => check(config, matches.get_many::<String>("url").into_iter().flatten()),
        "demo" => {
            serve(config, predecessor, &flags, |server| say(format_args!("{server}\n{}", demo::tour(server))))
        }
        _ => serve(config, predecessor, &flags, |server| say(server)),
    })
}

/// Reports what loading has found.
fn load(flags: &Flags, lists_all: bool) -> Result<Config, ExitCode> {
    let report = |kind: &str, findings: &[Finding]| {
        let is_summed = !lists_all && findings.iter().filter(|finding| finding.is_harmless).count() > 1;
        let (summed, listed): (Vec<_>, Vec<_>) =
            findings.iter().partition(|finding| is_summed && finding.is_harmless);
        listed.iter().for_each(|finding| _ = writeln!(std::io::stderr(), "{kind}: {finding}"));
        if is_summed {
            let text =
                "harmless notices are about lines that do nothing here. `quickhit check --all` lists them";
            let _ = writeln!(std::io::stderr(), "{kind}: {} {text}", summed.len());
        }
    };
    let report_loaded = |config: &Config| {
        report("notice", &config.notices);
        report("warning", &config.warnings);
    };
    Config::load(flags).inspect(report_loaded).map_err(|findings| {
        report("notice", &findings.notices);
        report("warning", &findings.warnings);
        report("error", &findings.errors);
        if findings.has_bad_flag() { ExitCode::from(USAGE_FAILURE) } else { ExitCode::FAILURE }
    })
}

fn check<'a>(config: Config, urls: impl Iterator<Item = &'a String>) -> Result<(), Box<dyn Error>> {
    let config = Arc::new(config);
    let addresses: Vec<_> = config.ports().map(|(address, _)| address).collect();
    say("The configuration is valid.");
    for url in urls {
        say(format_args!("\n{}", Trial::new(&config, url, &addresses)?.describe(&config).trim_end()));
    }
    Ok(())
}

fn serve(
    config: Config,
    predecessor: Option<Predecessor>,
    flags: &Flags,
    announce: impl FnOnce(&Server),
) -> Result<(), Box<dyn Error>> {
    let signals = Server::catch_signals()?;
    let _log = log::start(config.error_log.as_ref(), config.log_level)?;
    Ok(Server::start(config, predecessor, Some(&signals))?.run(signals, flags, announce)?)
}

/// Unlike `println`, it does not panic when nobody reads the output.
fn say(text: impl std::fmt::Display) {
    let _ = std::io::stdout().write_all(format!("{text}\n").as_bytes());
}

fn fail(error: &dyn Error, code: ExitCode) -> ExitCode {
    let _ = writeln!(std::io::stderr(), "error: {error}");
    code
}
