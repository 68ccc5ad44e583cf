//! Reading `RewriteCond`.

use std::cmp::Ordering::{self, Equal, Greater, Less};

use super::{Outcome, flags, negation, template};
use crate::config::builder::Builder;
use crate::route::pattern::Pattern;
use crate::route::probes::FileTest;
use crate::route::rewriting::{Condition, Test, leading_number};

const TEXT_ORDERS: [(&str, &[Ordering]); 5] =
    [("<=", &[Less, Equal]), (">=", &[Greater, Equal]), ("<", &[Less]), (">", &[Greater]), ("=", &[Equal])];
const NUMBER_ORDERS: [(&str, &[Ordering]); 6] = [
    ("-eq", &[Equal]),
    ("-ne", &[Less, Greater]),
    ("-lt", &[Less]),
    ("-le", &[Less, Equal]),
    ("-gt", &[Greater]),
    ("-ge", &[Greater, Equal]),
];

pub(super) fn read(builder: &mut Builder, words: &[String]) -> Outcome {
    let (mut ignores_case, mut is_alternative, mut omits_vary) = (false, false, false);
    for (name, _) in flags(words)? {
        match name.as_str() {
            "NC" | "NOCASE" => ignores_case = true,
            "OR" | "ORNEXT" => is_alternative = true,
            "NV" | "NOVARY" => omits_vary = true,
            _ => return Err(format!("{name} is not a flag of a condition: expected NC, OR or NV")),
        }
    }
    let (text, is_negated) = negation(&words[1]);
    let (subject, test) = if words[0].eq_ignore_ascii_case("expr") {
        (Default::default(), Test::Expression(super::super::conditions::about_request(builder, text)?))
    } else {
        (template(builder, &words[0])?, test(text, ignores_case)?)
    };
    let condition =
        Condition { text: words.join(" "), subject, test, is_negated, is_alternative, omits_vary };
    builder.layer.rewriting.conditions.push(condition);
    Ok(())
}

fn test(text: &str, ignores_case: bool) -> Result<Test, String> {
    let operand = |(sign, orders): &(&str, &'static [Ordering])| Some((*orders, text.strip_prefix(sign)?));
    Ok(match text.as_bytes() {
        b"-U" => return Err("-U is not supported. -f tests a file".into()),
        b"-F" => Test::File(FileTest::File),
        [b'-', letter] if let Some(test) = FileTest::named(char::from(*letter)) => Test::File(test),
        [_, _, _, _, ..] if let Some((orders, number)) = NUMBER_ORDERS.iter().find_map(operand) => {
            Test::Number(orders, leading_number(number.as_bytes()))
        }
        [_, _, ..] if let Some((orders, text)) = TEXT_ORDERS.iter().find_map(operand) => {
            Test::Text { orders, text: if text == "\"\"" { "" } else { text }.into(), ignores_case }
        }
        _ => Test::Pattern(Pattern::new(text, ignores_case)?),
    })
}
