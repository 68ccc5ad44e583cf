//! `quickhit generate`: the manual page and shell completions, made from the same tables as the help, and presets.

use std::error::Error;
use std::io::Write;

use clap::{Arg, ArgMatches, Command};
use clap_complete::Shell;

use crate::config::applications::Preset;

const SIGNALS: &str = "SIGHUP reloads the configuration. SIGUSR1 reopens the logs. SIGUSR2 starts the binary anew, \
    and hands it the ports and the disk cache. SIGTERM and SIGINT let requests in progress finish, and then stop the server.";

pub(super) fn command() -> Command {
    let what = Arg::new("what")
        .value_name("WHAT")
        .required(true)
        .value_parser(["man", "bash", "zsh", "fish", "app"]);
    let name = Arg::new("name").value_name("NAME").required_if_eq("what", "app").help("With app, the preset");
    Command::new("generate")
        .about("Print the manual page, completions for a shell, or a preset's directives")
        .args([what, name])
}

pub(super) fn run(matches: &ArgMatches) -> Result<(), Box<dyn Error>> {
    let (mut command, mut text) = (super::arguments::command(), Vec::new());
    let [what, name] = ["what", "name"].map(|id| matches.get_one::<String>(id).map(String::as_str));
    match what.and_then(|what| what.parse::<Shell>().ok()) {
        _ if let (Some("app"), Some(name)) = (what, name) => text = Preset::named(name)?.text().into(),
        _ if name.is_some() => return Err("only `generate app` takes a name".into()),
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
