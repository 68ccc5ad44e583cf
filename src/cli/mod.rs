//! The command line.

mod arguments;
mod clean;
mod demo;

use std::error::Error;
use std::io::Write;
use std::path::Path;
use std::process::ExitCode;

use crate::config::Config;
use crate::server::Server;
use crate::telemetry::log;

/// As clap uses for the mistakes that it finds.
const USAGE_FAILURE: u8 = 2;

pub fn main() -> ExitCode {
    let words: Vec<_> = std::env::args_os().collect();
    if words.first().is_some_and(|program| Path::new(program).ends_with("htcacheclean")) {
        return clean::main(words);
    }
    if words.get(1).is_some_and(|word| word == "clean") {
        return clean::main(["quickhit clean".into()].into_iter().chain(words.into_iter().skip(2)));
    }
    let matches = arguments::command().get_matches();
    let (subcommand, matches) = matches.subcommand().unwrap_or(("", &matches));
    let config = match arguments::config(matches) {
        Ok(config) => config,
        Err(error) => return fail(&error, ExitCode::from(USAGE_FAILURE)),
    };
    let result = {
        let _log = log::start();
        if subcommand == "demo" { demo::run(config) } else { serve(config) }
    };
    result.map_or_else(|error| fail(&*error, ExitCode::FAILURE), |()| ExitCode::SUCCESS)
}

fn serve(config: Config) -> Result<(), Box<dyn Error>> {
    Ok(Server::start(config)?.run(|server| say(server))?)
}

/// Unlike `println`, it does not panic when nobody reads the output.
fn say(text: impl std::fmt::Display) {
    let _ = std::io::stdout().write_all(format!("{text}\n").as_bytes());
}

fn fail(error: &dyn Error, code: ExitCode) -> ExitCode {
    let _ = writeln!(std::io::stderr(), "error: {error}");
    code
}
