//! Comma-separated lists and their members (RFC 9110 section 5.6).

/// Every member, trimmed, including empty ones. A comma inside quotes separates nothing.
pub fn members_with_empty(value: &[u8]) -> impl Iterator<Item = &[u8]> + Clone {
    let (mut rest, mut has_open_quote) = (Some(value), false);
    std::iter::from_fn(move || {
        let text = rest?;
        // After a quote that never closes, looking for its end from each member would take quadratic time.
        let end = if has_open_quote {
            memchr::memchr(b',', text).unwrap_or(text.len())
        } else {
            member_end(text, &mut has_open_quote)
        };
        rest = text.get(end + 1..);
        Some(trim(&text[..end]))
    })
}

/// `trim_ascii` would take a form feed too, which the origin gets as a part of the value.
pub fn trim(mut text: &[u8]) -> &[u8] {
    while let [b' ' | b'\t', rest @ ..] | [rest @ .., b' ' | b'\t'] = text {
        text = rest;
    }
    text
}

/// The members that are not empty.
pub fn members(value: &[u8]) -> impl Iterator<Item = &[u8]> + Clone {
    members_with_empty(value).filter(|member| !member.is_empty())
}

fn member_end(text: &[u8], has_open_quote: &mut bool) -> usize {
    let (mut quoted, mut escaped) = (false, false);
    // A quote that never closes must not hide the members after it, such as `no-store`.
    let mut first_quoted_comma = None;
    for (at, &byte) in text.iter().enumerate() {
        match byte {
            _ if escaped => escaped = false,
            b'\\' if quoted => escaped = true,
            b'"' => (quoted, first_quoted_comma) = (!quoted, None),
            b',' if !quoted => return at,
            b',' => first_quoted_comma = first_quoted_comma.or(Some(at)),
            _ => {}
        }
    }
    *has_open_quote = quoted;
    first_quoted_comma.unwrap_or(text.len())
}

/// Strips one pair of double quotes, if there is one.
pub fn unquote(text: &[u8]) -> &[u8] {
    match text {
        [b'"', inner @ .., b'"'] => inner,
        _ => text,
    }
}

/// Splits `item;q=0.5` into the item and its weight in thousandths. `None` for any other parameter.
pub fn weighted(member: &[u8]) -> Option<(&[u8], u16)> {
    let (item, parameter) = super::split_once(member, b';');
    let weight = match parameter.map(trim) {
        None => 1000,
        Some([b'q' | b'Q', b'=', number @ ..]) => thousandths(number)?,
        Some(_) => return None,
    };
    Some((trim(item), weight))
}

fn thousandths(number: &[u8]) -> Option<u16> {
    let (whole, fraction) = super::split_once(number, b'.');
    let fraction = fraction.unwrap_or_default();
    let mut digits = [*whole.first()?, b'0', b'0', b'0'];
    digits.get_mut(1..=fraction.len())?.copy_from_slice(fraction);
    let weight = super::parse_decimal(&digits)?;
    (whole.len() == 1 && weight <= 1000).then_some(weight as u16)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quotes_protect_commas_only_when_they_close() {
        for (value, expected) in [
            (r#"a, b="c,d" ,,e"#, &["a", r#"b="c,d""#, "e"][..]),
            (r#"a="\",", b"#, &[r#"a="\",""#, "b"]),
            (r#"a="open, no-store"#, &[r#"a="open"#, "no-store"]),
            (" , ", &[]),
        ] {
            let found: Vec<_> = members(value.as_bytes()).map(String::from_utf8_lossy).collect();
            assert_eq!(found, expected, "{value}");
        }
    }

    #[test]
    fn weights() {
        for (member, weight) in [
            ("en", Some(1000)),
            ("en ; Q=0.5", Some(500)),
            ("en;q=1.000", Some(1000)),
            ("en;q=0", Some(0)),
            ("en;q=1.1", None),
            ("en;q=0.1234", None),
            ("en;q=", None),
            ("en;level=1", None),
        ] {
            assert_eq!(weighted(member.as_bytes()), weight.map(|weight| (&b"en"[..], weight)));
        }
    }
}
