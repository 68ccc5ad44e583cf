//! `quickhit generate`: the manual page and shell completions, made from the same tables as the help.

use std::error::Error;
use std::io::Write;

use clap::{Arg, ArgMatches, Command};
use clap_complete::Shell;

const SIGNALS: &str = "SIGHUP reloads the configuration. SIGUSR1 reopens the logs. SIGUSR2 starts the binary anew, \
    and hands it the ports and the disk cache. SIGTERM and SIGINT let requests in progress finish, and then stop the server.";

pub(super) fn command() -> Command {
    let what =
        Arg::new("what").value_name("WHAT").required(true).value_parser(["man", "bash", "zsh", "fish"]);
    Command::new("generate").about("Print the manual page, or completions for a shell").arg(what)
}

pub(super) fn run(matches: &ArgMatches) -> Result<(), Box<dyn Error>> {
    let (mut command, mut text) = (super::arguments::command(), Vec::new());
    match matches.get_one::<String>("what").and_then(|what| what.parse::<Shell>().ok()) {
        Some(shell) => clap_complete::generate(shell, &mut command, "quickhit", &mut text),
        None => {
            let notes = command.get_after_help().map(ToString::to_string).unwrap_or_default();
            clap_mangen::Man::new(command.after_long_help(format!("{notes}\n\n{SIGNALS}")))
                .section("8")
                .render(&mut text)?;
        }
    }
    Ok(std::io::stdout().write_all(&text)?)
}
