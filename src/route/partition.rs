//! The part of an entry's partition that the configuration alone decides.
//!
//! One key can be reached through different hosts, by a lie in `Host`, and through different sections,
//! when a part of the URL is left out of it. Neither may bring up the other's entries.
//!
//! Entries on disk and in the shared tier are found by this digest, so its input is a stored format:
//! SipHash-1-3 with a key of zeros over `host LF kind LF rules`, as 16 hexadecimal digits. The rules are
//! spelt as below, whatever the types are called. A new kind of rule may add to the spelling only where
//! that rule is used.

use std::fmt::Write;
use std::time::Duration;

use siphasher::sip::SipHasher13;

use super::guard::{Guard, Lists, Login, LoginContext, Methods, Requirement, Test};

/// Empty if there is nothing to keep apart.
pub(super) fn digest(host: &str, kind: &str, guard: Option<&Guard>) -> String {
    let rules = guard.map(spell_guard).unwrap_or_default();
    if host.is_empty() && kind.is_empty() && rules.is_empty() {
        return String::new();
    }
    format!("{:016x}", SipHasher13::new().hash(format!("{host}\n{kind}\n{rules}").as_bytes()))
}

/// What stands for a rewrite rule in a partition: the same hash, over each text followed by a byte of ones.
pub(crate) fn rule_identity<'a>(texts: impl Iterator<Item = &'a String>) -> u64 {
    let bytes: Vec<u8> = texts.flat_map(|text| text.bytes().chain([0xff])).collect();
    SipHasher13::new().hash(&bytes)
}

fn spell_guard(guard: &Guard) -> String {
    // Every request is checked for TLS, and what is stored does not depend on that rule.
    let Guard { requirement, lists, login, is_closed, requires_tls: _, is_strict: _ } = guard;
    let requirement = optional(requirement.as_deref().map(spell_requirement));
    let lists = optional(lists.as_deref().map(spell_lists));
    let login = spell_login(login);
    format!("Guard {{ requirement: {requirement}, lists: {lists}, login: {login}, is_closed: {is_closed} }}")
}

fn spell_requirement(requirement: &Requirement) -> String {
    match requirement {
        Requirement::One(methods, test) => format!("One({}, {})", spell_methods(methods), spell_test(test)),
        Requirement::Not(inner) => format!("Not({})", spell_requirement(inner)),
        Requirement::AllOf(members) => format!("AllOf({})", list(members, spell_requirement)),
        Requirement::AnyOf(members) => format!("AnyOf({})", list(members, spell_requirement)),
    }
}

fn spell_test(test: &Test) -> String {
    match test {
        Test::Everyone => "Everyone".into(),
        Test::Nobody => "Nobody".into(),
        Test::Networks(networks) => format!("Networks({})", list(networks, ToString::to_string)),
        Test::Local => "Local".into(),
        Test::Methods(methods) => format!("Methods({})", spell_methods(methods)),
        Test::Variables(conditions) => {
            let conditions = list(conditions, |condition| {
                let name = quoted(&condition.name);
                format!("Condition {{ name: {name}, is_negated: {} }}", condition.is_negated)
            });
            format!("Variables({conditions})")
        }
        Test::Expression(expression) => format!("Expression({})", quoted(expression.text())),
        Test::AnyUser => "AnyUser".into(),
        Test::Users(names) => format!("Users({})", list(names, |name| quoted(name))),
    }
}

fn spell_methods(methods: &Methods) -> String {
    let Methods { names, is_only } = methods;
    format!("Methods {{ names: {}, is_only: {is_only} }}", list(names, |name| quoted(name)))
}

fn spell_lists(lists: &Lists) -> String {
    let Lists { orders, allowed, denied, satisfied } = lists;
    let choice = |(methods, choice): &(Methods, bool)| format!("({}, {choice})", spell_methods(methods));
    let test =
        |(methods, test): &(Methods, Test)| format!("({}, {})", spell_methods(methods), spell_test(test));
    format!(
        "Lists {{ orders: {}, allowed: {}, denied: {}, satisfied: {} }}",
        list(orders, choice),
        list(allowed, test),
        list(denied, test),
        list(satisfied, choice)
    )
}

fn spell_login(login: &Login) -> String {
    let Login {
        is_basic,
        realm,
        user_file,
        forbids_others,
        consults_cache,
        fills_cache,
        cache_time,
        cache_context,
    } = login;
    let realm = optional(realm.as_deref().map(quoted));
    let user_file = optional(user_file.as_ref().map(|path| quoted(&path.to_string_lossy())));
    let cache_time = optional(cache_time.map(spell_time));
    let cache_context = match cache_context {
        LoginContext::Directory => "Directory".into(),
        LoginContext::Server => "Server".into(),
        LoginContext::Named(name) => format!("Named({})", quoted(name)),
    };
    format!(
        "Login {{ is_basic: {is_basic}, realm: {realm}, user_file: {user_file}, forbids_others: {forbids_others}, \
         consults_cache: {consults_cache}, fills_cache: {fills_cache}, cache_time: {cache_time}, \
         cache_context: {cache_context} }}"
    )
}

/// In the largest unit of which there is a whole one, without zeros at the end of the fraction.
fn spell_time(time: Duration) -> String {
    let nanoseconds = time.as_nanos();
    let units = [(9, "s"), (6, "ms"), (3, "µs")];
    let (digits, unit) =
        units.into_iter().find(|(digits, _)| nanoseconds >= 10_u128.pow(*digits)).unwrap_or((0, "ns"));
    let scale = 10_u128.pow(digits);
    let number = format!("{}.{:0width$}", nanoseconds / scale, nanoseconds % scale, width = digits as usize);
    format!("{}{unit}", number.trim_end_matches('0').trim_end_matches('.'))
}

fn optional(value: Option<String>) -> String {
    value.map_or("None".into(), |value| format!("Some({value})"))
}

fn list<T>(members: &[T], spell: impl Fn(&T) -> String) -> String {
    format!("[{}]", members.iter().map(spell).collect::<Vec<_>>().join(", "))
}

fn quoted(text: &str) -> String {
    let mut out = String::from('"');
    for letter in text.chars() {
        match letter {
            '"' | '\\' => out.extend(['\\', letter]),
            '\t' => out += "\\t",
            '\r' => out += "\\r",
            '\n' => out += "\\n",
            '\0' => out += "\\0",
            ' '..='~' => out.push(letter),
            // Unicode says which are visible by themselves, and never moves one that it has assigned.
            _ if letter.escape_debug().len() == 1 => out.push(letter),
            _ => _ = write!(out, "\\u{{{:x}}}", u32::from(letter)),
        }
    }
    out + "\""
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times() {
        for (milliseconds, expected) in [(0, "0ns"), (20, "20ms"), (1500, "1.5s"), (300_000, "300s")] {
            assert_eq!(spell_time(Duration::from_millis(milliseconds)), expected);
        }
    }

    #[test]
    fn texts() {
        assert_eq!(quoted("l'été \"a\\b\"\te\u{301}\u{7f}"), r#""l'été \"a\\b\"\te\u{301}\u{7f}""#);
    }
}
