//! Makes `docs/settings.md` from the settings table, and fails when the two differ.

use std::fmt::Write;

use super::GROUPS;
use super::setting::Kind;

const PREFACE: &str = "# Settings

<!-- Made from src/config/table.rs by `UPDATE_DOCS=1 cargo test --lib reference`. -->

- **Sizes** are bytes, or take `K`, `M`, `G` or `T`, all powers of 1024: `512m`, `1.5G`, `2GiB`.
- **Times** are seconds, or take `ms`, `s`, `m`, `h` or `d`: `90`, `90s`, `1h`.
- **Switches** turn on when given alone, and take `on` or `off`: `--store-private`, `--lock off`.
- **Lists** are separated by commas or spaces, and the flag can be repeated.
- A setting that has an httpd directive also answers to that name: `--cache-lock-max-age`.
";

fn page() -> String {
    let mut page = PREFACE.to_owned();
    for group in GROUPS {
        write!(page, "\n## {}\n\n| Flag | Default | Meaning | httpd |\n|---|---|---|---|\n", group.title)
            .unwrap();
        for setting in group.settings {
            let code = |text: Option<&str>| text.map(|text| format!("`{text}`")).unwrap_or_default();
            let note = match setting.kind {
                Kind::Count([least, most], _)
                | Kind::Size([least, most], _)
                | Kind::Time([least, most], _) => {
                    format!(" From {least} to {most}.")
                }
                Kind::Repeated(..) => " Repeatable.".to_owned(),
                _ => String::new(),
            };
            let usage = format!("--{} {}", setting.flag, setting.placeholder()).replace('|', "\\|");
            let (default, help, directive) =
                (code(setting.default), setting.help.replace('*', "\\*"), code(setting.directive));
            writeln!(page, "| `{usage}` | {default} | {help}.{note} | {directive} |").unwrap();
        }
    }
    page
}

#[test]
fn the_reference_page_is_current() {
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/settings.md");
    if std::env::var_os("UPDATE_DOCS").is_some() {
        std::fs::write(path, page()).unwrap();
    }
    let written = std::fs::read_to_string(path).unwrap();
    assert!(written == page(), "run `UPDATE_DOCS=1 cargo test --lib reference`");
}
