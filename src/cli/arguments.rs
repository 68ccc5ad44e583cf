//! clap's view of the settings table.

use clap::{Arg, ArgAction, ArgMatches, Command};

use crate::config::{Config, GROUPS, Setting, SettingError};

pub(super) fn command() -> Command {
    let demo = Command::new("demo")
        .about("Run a built-in slow origin behind the cache, and print what to try")
        .args(flags().filter(|flag| flag.get_id() != "origin"));
    Command::new("quickhit")
        .version(env!("CARGO_PKG_VERSION"))
        .about("An HTTP cache server")
        .override_usage("quickhit --origin <URL> [OPTIONS]\n       quickhit <COMMAND> [OPTIONS]")
        .after_help("Sizes read like 512m, 1.5G or 2GiB, and times like 90, 250ms, 90s or 1h.")
        .arg_required_else_help(true)
        .args_conflicts_with_subcommands(true)
        .subcommand_negates_reqs(true)
        .args(flags())
        .mut_arg("origin", |origin| origin.required(true))
        .subcommands([demo, super::clean::command()])
}

fn flags() -> impl Iterator<Item = Arg> {
    GROUPS
        .iter()
        .flat_map(|group| group.settings.iter().map(|setting| flag(setting).help_heading(group.title)))
}

fn flag(setting: &Setting) -> Arg {
    let default = setting.default.map(|default| format!(" [default: {default}]")).unwrap_or_default();
    let flag = Arg::new(setting.flag)
        .long(setting.flag)
        .aliases(setting.alias())
        .value_name(setting.placeholder())
        .help(format!("{}{default}", setting.help))
        // So that the table's own message explains what is wrong with `-1`.
        .allow_negative_numbers(true);
    if setting.is_repeatable() {
        flag.action(ArgAction::Append)
    } else if setting.is_switch() {
        flag.num_args(0..=1).default_missing_value("on").overrides_with(setting.flag)
    } else if setting.flag == "origin" {
        // A second origin that silently replaced the first would be taken for a pool.
        flag
    } else {
        flag.overrides_with(setting.flag)
    }
}

pub(super) fn config(matches: &ArgMatches) -> Result<Config, SettingError> {
    Config::build(|setting| {
        let values = matches.try_get_many::<String>(setting.flag).ok().flatten();
        values.into_iter().flatten().cloned().collect()
    })
}
