//! The frame of the HTML pages that quickhit makes up.

pub(super) const MEDIA_TYPE: &[u8] = b"text/html; charset=utf-8";
pub(super) const END: &str = "</body>\n</html>\n";

/// For text and for quoted attributes. Control characters, and bytes that are not UTF-8, show as U+FFFD.
pub(super) fn escaped(text: &[u8]) -> String {
    let mut out = String::with_capacity(text.len());
    for letter in String::from_utf8_lossy(text).chars() {
        match letter {
            '<' => out.push_str("&lt;"),
            '>' => out.push_str("&gt;"),
            '&' => out.push_str("&amp;"),
            '"' => out.push_str("&quot;"),
            '\'' => out.push_str("&#39;"),
            _ if letter.is_control() => out.push(char::REPLACEMENT_CHARACTER),
            _ => out.push(letter),
        }
    }
    out
}

/// Up to and including the heading.
pub(super) fn start(title: &[u8]) -> String {
    let title = escaped(title);
    format!(
        "<!DOCTYPE html>\n<html>\n<head>\n<meta name=\"viewport\" content=\"width=device-width\">\n\
         <title>{title}</title>\n</head>\n<body>\n<h1>{title}</h1>\n"
    )
}

/// A file's name as a relative URL, in which nothing can be taken for a scheme, a query or markup.
pub(super) fn link(name: &[u8]) -> String {
    const ESCAPED: &percent_encoding::AsciiSet =
        &percent_encoding::NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
    percent_encoding::percent_encode(name, ESCAPED).to_string()
}
