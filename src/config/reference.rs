//! Makes `docs/settings.md` and `docs/directives.md` from the tables, and fails when they differ.

use std::fmt::Write;

use super::directives::{self, Context, skipped};
use super::setting::Scope;
use super::{Form, GROUPS, settings};

const MADE_BY: &str =
    "<!-- Made from the tables in src/config by `UPDATE_DOCS=1 cargo test --lib reference`. -->";

const SETTINGS_PREFACE: &str = "
- **Sizes** are bytes, or take `K`, `M`, `G` or `T`, all powers of 1024: `512m`, `1.5G`, `2GiB`.
- **Times** are seconds, or take `ms`, `s`, `m`, `h` or `d`: `90`, `90s`, `1h`.
- **Switches** turn on when given alone, and take `on` or `off`: `--store-private`, `--lock off`.
- **Lists** are separated by commas or spaces, and the flag can be repeated.
- A setting that has an httpd directive also answers to that name: `--cache-lock-max-age`.
- The [other directives](directives.md) have flags by the same rule: `--expires-default A3600`.
- Each flag has a [variable](operations.md#flags-from-variables): `QUICKHIT_CACHE_DIR` for `--cache-dir`.
";

const DIRECTIVES_PREFACE: &str = "
A directive is honoured, or [skipped](#skipped) with one notice. Any other is an error.
[configuration.md](configuration.md) has the syntax.

**Where** says how deep a directive may stand. *Server* is outside all sections. *Host* is also in a `<VirtualHost>`,
and *path* also in the other sections. A class of `AllowOverride` means that `.htaccess` may hold it too, and
*section* that it stands only there or in those other sections.
";

fn cell(text: &str) -> String {
    text.replace('|', "\\|")
}

fn settings_page() -> String {
    let mut page = format!("# Settings\n\n{MADE_BY}\n{SETTINGS_PREFACE}");
    for group in GROUPS {
        write!(page, "\n## {}\n\n| Flag | Default | Meaning | httpd |\n|---|---|---|---|\n", group.title)
            .unwrap();
        for setting in group.settings {
            let code = |text: Option<&str>| text.map(|text| format!("`{text}`")).unwrap_or_default();
            let note = match setting.form() {
                Form::Bounded([least, most]) => format!(" From {least} to {most}."),
                Form::Repeated => " Repeatable.".to_owned(),
                _ => String::new(),
            };
            let usage = cell(&format!("--{} {}", setting.flag, setting.placeholder()));
            let (default, help, directive) =
                (code(setting.default), setting.help.replace('*', "\\*"), code(setting.directive));
            writeln!(page, "| `{usage}` | {default} | {help}.{note} | {directive} |").unwrap();
        }
    }
    page
}

fn directives_page() -> String {
    let mut page = format!("# Directives\n\n{MADE_BY}\n{DIRECTIVES_PREFACE}");
    let names = |names: &mut dyn Iterator<Item = &str>| {
        names.map(|name| format!("`{}`", directives::title(name))).collect::<Vec<_>>().join(", ")
    };
    page += "\n## Settings\n\nEach of these takes the value of its flag in [settings.md](settings.md).\n\n| Where | Directives |\n|---|---|\n";
    for (place, is_for_paths) in [
        ("Host, but one value holds for the whole server", false),
        ("Path; `Cache…` also with `AllowOverride All`", true),
    ] {
        let chosen = settings().filter(|setting| matches!(setting.kind, Scope::Path(_)) == is_for_paths);
        let is_plain = |name: &&str| matches!(directives::find(name), Some(directives::Known::Setting(_)));
        writeln!(
            page,
            "| {place} | {} |",
            names(&mut chosen.filter_map(|setting| setting.directive).filter(is_plain))
        )
        .unwrap();
    }
    for (title, group) in directives::GROUPS {
        write!(page, "\n## {title}\n\n| Directive | Where | Meaning |\n|---|---|---|\n").unwrap();
        for directive in *group {
            let ending = if directive.name.starts_with('<') { ">" } else { "" };
            let usage = format!("{} {}", directive.name, directive.usage);
            let place = match directive.context {
                Context::Server => "Server".into(),
                Context::Host => "Host".into(),
                Context::Path => "Path".into(),
                Context::Anywhere(crate::route::profile::Overrides::ALL) => "Path, any class".into(),
                Context::Anywhere(class) => format!("Path, {}", class.name()),
                Context::Section(class) => format!("Section, {}", class.name()),
            };
            writeln!(page, "| `{}{ending}` | {place} | {}. |", cell(usage.trim_end()), cell(directive.help))
                .unwrap();
        }
    }
    for (title, heading, table) in
        [("Skipped", "Because", skipped::SKIPPED), ("Errors with advice", "Advice", skipped::UNSUPPORTED)]
    {
        write!(page, "\n## {title}\n\n| Directives | {heading} |\n|---|---|\n").unwrap();
        for (text, list) in table {
            writeln!(page, "| {} | {}. |", names(&mut list.split_whitespace()), text.replace('<', "\\<"))
                .unwrap();
        }
    }
    page
}

#[test]
fn the_reference_pages_are_current() {
    for (name, page) in [("settings", settings_page()), ("directives", directives_page())] {
        let path = format!("{}/docs/{name}.md", env!("CARGO_MANIFEST_DIR"));
        if std::env::var_os("UPDATE_DOCS").is_some() {
            std::fs::write(&path, &page).unwrap();
        }
        assert!(
            std::fs::read_to_string(path).unwrap() == page,
            "run `UPDATE_DOCS=1 cargo test --lib reference`"
        );
    }
}
