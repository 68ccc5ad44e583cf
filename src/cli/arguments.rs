//! clap's view of the settings table.

use clap::parser::ValueSource;
use clap::{Arg, ArgAction, ArgGroup, ArgMatches, Command};

use super::environment;
use crate::config::{DirectiveFlag, Flags, Form, GROUPS, Setting, directive_flags, settings};

const SOURCES: [&str; 4] = ["origin", "root", "config", "directive"];

pub(super) fn command() -> Command {
    let sources = || ArgGroup::new("source").args(SOURCES).multiple(true).required(true);
    let demo = Command::new("demo")
        .about("Run a built-in slow origin behind the cache, and print what to try")
        .args(all_flags().filter(|flag| !SOURCES[..3].contains(&flag.get_id().as_str())));
    let urls = Arg::new("url")
        .value_name("URL")
        .num_args(0..)
        .help("Print the route and the effective settings of these");
    let all = Arg::new("all")
        .long("all")
        .visible_alias("verbose")
        .short('v')
        .action(ArgAction::SetTrue)
        .help("List the harmless notices too, instead of summing them up");
    let check = Command::new("check")
        .about("Report every problem in a configuration. It binds nothing, and resolves no name")
        .arg(urls)
        .arg(all)
        .args(all_flags())
        .group(sources());
    Command::new("quickhit")
        .version(env!("CARGO_PKG_VERSION"))
        .about("An HTTP cache server")
        .override_usage("quickhit --origin <URL> | --root <DIR> | --config <FILE> [OPTIONS]\n       quickhit <COMMAND> [OPTIONS]")
        .after_help(
            "Sizes read like 512m, 1.5G or 2GiB, and times like 90, 250ms, 90s or 1h. \
             Other directives have flags too: ExpiresDefault is --expires-default. \
             Each flag has a variable: --cache-dir is QUICKHIT_CACHE_DIR, but --admin is QUICKHIT_ADMIN_LISTEN.",
        )
        .arg_required_else_help(true)
        .args_conflicts_with_subcommands(true)
        .subcommand_negates_reqs(true)
        .args(all_flags())
        .group(sources())
        .subcommands([demo, check, super::clean::command()])
.subcommands(super::remote::commands())
.subcommands([super::top::command(), super::warm::command(), super::generate::command()])
}

pub(super) fn all_flags() -> impl Iterator<Item = Arg> {
    let of_settings = GROUPS
        .iter()
        .flat_map(|group| group.settings.iter().map(|setting| flag(setting).help_heading(group.title)));
    of_settings.chain(directive_flags().into_iter().map(directive_flag)).map(environment::attach)
}

fn directive_flag(DirectiveFlag { names, is_switch, .. }: DirectiveFlag) -> Arg {
    let flag = Arg::new(&names[0]).long(&names[0]).aliases(&names[1..]).action(ArgAction::Append).hide(true);
    if is_switch { flag.num_args(0..=1).default_missing_value("on") } else { flag.allow_hyphen_values(true) }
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
    let flag = flag.short(
        [("directive", 'c'), ("define", 'D')]
            .iter()
            .find(|(long, _)| *long == setting.flag)
            .map(|(_, short)| *short),
    );
    if matches!(setting.form(), Form::Repeated | Form::List) {
        flag.action(ArgAction::Append)
    } else if setting.form() == Form::Switch {
        flag.num_args(0..=1).default_missing_value("on").overrides_with(setting.flag)
    } else if SOURCES.contains(&setting.flag) {
        // A second one that silently replaced the first would be taken to add to it.
        flag
    } else {
        flag.overrides_with(setting.flag)
    }
}

pub(super) fn flags(matches: &ArgMatches) -> Flags {
    let given = |name: &str| matches.try_get_many::<String>(name).ok().flatten().into_iter().flatten();
    let mut flags = Flags::default();
    for setting in settings() {
        for text in given(setting.flag) {
            if matches.value_source(setting.flag) == Some(ValueSource::EnvVariable) {
                let values = text.split(environment::separators(setting)).filter(|value| !value.is_empty());
                values.for_each(|value| flags.add(setting.flag, value));
            } else {
                flags.add(setting.flag, text);
            }
        }
    }
    for flag in directive_flags() {
        given(&flag.names[0]).for_each(|value| flags.add_directive(&flag, value));
    }
    flags
}
