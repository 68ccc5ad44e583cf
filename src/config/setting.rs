//! The declaration of one setting. Flags, help and the reference page are all made from it.

use std::time::Duration;

use super::{Config, values};

pub struct Group {
    pub title: &'static str,
    pub settings: &'static [Setting],
}

pub struct Setting {
    pub flag: &'static str,
    /// The httpd directive with the same meaning.
    pub directive: Option<&'static str>,
    pub default: Option<&'static str>,
    pub help: &'static str,
    pub kind: Kind,
}

/// Parses a value and stores it, or says what is wrong with it.
type Parse = fn(&mut Config, &str) -> Result<(), String>;

/// A setting's type and bounds, and where its value goes. Bounds are written as users write values.
pub enum Kind {
    Switch(fn(&mut Config, bool)),
    Count([&'static str; 2], fn(&mut Config, u64)),
    Size([&'static str; 2], fn(&mut Config, u64)),
    Time([&'static str; 2], fn(&mut Config, Duration)),
    /// One value, with its placeholder.
    Text(&'static str, Parse),
    /// A value that can be given many times.
    Repeated(&'static str, Parse),
    /// The same, and each may hold several, separated by commas or spaces.
    List(&'static str, Parse),
}

impl Setting {
    pub fn apply(&self, config: &mut Config, text: &str) -> Result<(), String> {
        let text = text.trim();
        match self.kind {
            Kind::Switch(set) => set(config, values::switch(text)?),
            Kind::Count(bounds, set) => set(config, within(bounds, values::count, text)?),
            Kind::Size(bounds, set) => set(config, within(bounds, values::size, text)?),
            Kind::Time(bounds, set) => set(config, within(bounds, values::time, text)?),
            Kind::Text(_, parse) | Kind::Repeated(_, parse) => parse(config, text)?,
            Kind::List(_, parse) => {
                let mut items = text.split([',', ' ', '\t']).filter(|item| !item.is_empty()).peekable();
                items.peek().ok_or("the list is empty")?;
                items.try_for_each(|item| parse(config, item))?;
            }
        }
        Ok(())
    }

    pub fn placeholder(&self) -> &'static str {
        match self.kind {
            Kind::Switch(_) => "on|off",
            Kind::Count(..) => "N",
            Kind::Size(..) => "SIZE",
            Kind::Time(..) => "TIME",
            Kind::Text(placeholder, _) | Kind::Repeated(placeholder, _) | Kind::List(placeholder, _) => {
                placeholder
            }
        }
    }

    pub fn is_switch(&self) -> bool {
        matches!(self.kind, Kind::Switch(_))
    }

    pub fn is_repeatable(&self) -> bool {
        matches!(self.kind, Kind::Repeated(..) | Kind::List(..))
    }

    /// The directive spelt as a flag, where that differs from the flag: `CacheHeader` gives `cache-header`.
    pub fn alias(&self) -> Option<String> {
        let letters: Vec<_> = self.directive?.chars().collect();
        let mut alias = String::new();
        for (at, letter) in letters.iter().enumerate() {
            let beside_lowercase = || {
                letters[at - 1].is_lowercase() || letters.get(at + 1).is_some_and(|next| next.is_lowercase())
            };
            if at > 0 && letter.is_uppercase() && beside_lowercase() {
                alias.push('-');
            }
            alias.push(letter.to_ascii_lowercase());
        }
        (alias != self.flag).then_some(alias)
    }
}

fn within<T: PartialOrd>(
    [least, most]: [&str; 2],
    parse: fn(&str) -> Result<T, String>,
    text: &str,
) -> Result<T, String> {
    let value = parse(text)?;
    if (parse(least)?..=parse(most)?).contains(&value) {
        Ok(value)
    } else {
        Err(format!("it must be from {least} to {most}"))
    }
}
