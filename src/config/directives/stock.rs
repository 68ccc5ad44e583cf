//! Directives of stock files that come down to another directive, or to a notice.

use super::Context::{Anywhere, Path};
use super::{Context, Directive, Outcome, directive};
use crate::config::builder::Builder;
use crate::config::syntax::Line;
use crate::route::profile::Overrides;

const FILE_INFO: Context = Anywhere(Overrides::FILE_INFO);

pub(super) const DIRECTIVES: &[Directive] = &[
    directive("PassEnv", "NAME...", Path, "`SetEnv` with the values in the server's environment", pass),
    directive("RemoveCharset", "EXTENSION...", FILE_INFO, "Undo `AddCharset`", |builder, words| {
        undo(builder, "AddCharset", words)
    }),
    directive("RemoveEncoding", "EXTENSION...", FILE_INFO, "Undo `AddEncoding`", |builder, words| {
        undo(builder, "AddEncoding", words)
    }),
    directive("RemoveLanguage", "EXTENSION...", FILE_INFO, "Undo `AddLanguage`", |builder, words| {
        undo(builder, "AddLanguage", words)
    }),
];

fn read_as(builder: &mut Builder, name: &str, words: Vec<String>) -> Outcome {
    builder.read_line(Line::new(name, words, builder.line.place.clone()))
}

/// An empty value takes an extension's meaning away.
fn undo(builder: &mut Builder, name: &str, extensions: &[String]) -> Outcome {
    read_as(builder, name, [&[String::new()], extensions].concat())
}

fn pass(builder: &mut Builder, names: &[String]) -> Outcome {
    for name in names {
        match std::env::var(name) {
            Ok(value) if value.contains(char::is_control) => {
                return Err(format!("the value of {name} holds a control character"));
            }
            Ok(value) => read_as(builder, "SetEnv", vec![name.clone(), value])?,
            Err(_) => builder.notice(format!("PassEnv names {name}, which is not in the environment")),
        }
    }
    Ok(())
}
