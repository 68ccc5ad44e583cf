//! From the bytes of a file, however it was saved, to logical lines and their words.

/// A line after continuations, without outer white space. Comments and empty lines are left out.
pub(super) struct LogicalLine {
    pub(super) number: usize,
    pub(super) text: Result<String, &'static str>,
}

pub(super) fn logical_lines(bytes: &[u8]) -> Result<Vec<LogicalLine>, &'static str> {
    let bytes = to_utf8(bytes)?;
    let line_end = if bytes.contains(&b'\n') { b'\n' } else { b'\r' };
    let mut physical = bytes.split(|&byte| byte == line_end).zip(1..);
    let mut lines = Vec::new();
    while let Some((first, number)) = physical.next() {
        let (mut joined, mut next) = (Vec::new(), Some(first));
        while let Some(mut line) = next.take() {
            while let [rest @ .., b'\r'] = line {
                line = rest;
            }
            let continued = line.strip_suffix(b"\\");
            joined.extend_from_slice(continued.unwrap_or(line));
            next = continued.and_then(|_| physical.next()).map(|(line, _)| line);
        }
        // Files that were joined with `cat` have a byte-order mark in the middle.
        let mut line = &joined[..];
        while let Some(rest) = line.strip_prefix("\u{feff}".as_bytes()) {
            line = rest;
        }
        let text = String::from_utf8_lossy(line);
        let text = text.trim_matches(|letter: char| letter.is_whitespace() || letter == '\x1a');
        if !text.is_empty() && !text.starts_with('#') {
            lines.push(LogicalLine { number, text: checked(text) });
        }
    }
    Ok(lines)
}

fn checked(text: &str) -> Result<String, &'static str> {
    let before_remark = text.split(" #").next().unwrap_or_default().split("\t#").next().unwrap_or_default();
    if before_remark.contains(char::REPLACEMENT_CHARACTER) {
        Err("this line is not UTF-8. Save the file as UTF-8 or UTF-16")
    } else if text.contains(|letter: char| letter.is_control() && letter != '\t') {
        Err("this line holds a control character")
    } else {
        Ok(text.to_owned())
    }
}

/// For files in other formats, whose lines are ignored if they cannot be read.
pub fn lenient_text(bytes: &[u8]) -> Result<String, &'static str> {
    Ok(String::from_utf8_lossy(&to_utf8(bytes)?).replace('\u{feff}', "").replace('\r', "\n"))
}

/// Leaves any text but UTF-16 as it is.
pub fn to_utf8(bytes: &[u8]) -> Result<Vec<u8>, &'static str> {
    let (units, read): (_, fn([u8; 2]) -> u16) = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, ..] => return Err("it is not UTF-8 or UTF-16 text"),
        [0xff, 0xfe, rest @ ..] => (rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => (rest, u16::from_be_bytes),
        [_, 0, ..] => (bytes, u16::from_le_bytes),
        [0, _, ..] => (bytes, u16::from_be_bytes),
        _ => return Ok(bytes.to_vec()),
    };
    match units.as_chunks() {
        (units, []) => {
            Ok(String::from_utf16_lossy(&units.iter().map(|&unit| read(unit)).collect::<Vec<_>>()).into())
        }
        _ => Err("it begins as UTF-16, but has an odd number of bytes"),
    }
}

/// Splits as httpd does: a quote counts only at the start of a word, and may be left open.
pub fn words(text: &str) -> Vec<String> {
    let (mut words, mut letters) = (Vec::new(), text.chars().peekable());
    // mod_rewrite splits its own lines. There, a backslash protects a space and is never dropped.
    let keeps_backslashes = text.get(..7).is_some_and(|start| start.eq_ignore_ascii_case("Rewrite"));
    loop {
        // A no-break space comes from pasting a web page, and looks like any other.
        while letters.next_if(|letter| letter.is_whitespace()).is_some() {}
        if letters.peek().is_none() {
            return words;
        }
        if ends_in_expression(&words) {
            let rest: String = letters.collect();
            let inner = rest.trim_end().strip_prefix('"').and_then(|inner| inner.strip_suffix('"'));
            words.push(inner.unwrap_or(&rest).into());
            return words;
        }
        let (quote, mut word) = (letters.next_if(|letter| matches!(letter, '"' | '\'')), String::new());
        let ends = |letter: &char| quote.map_or(letter.is_whitespace(), |quote| *letter == quote);
        while let Some(letter) = letters.next().filter(|letter| !ends(letter)) {
            if keeps_backslashes {
                word.push(letter);
                word.extend(letters.next_if(|next| letter == '\\' && next.is_whitespace()));
                continue;
            }
            let escaped = letters.next_if(|next| letter == '\\' && (*next == '\\' || Some(*next) == quote));
            word.push(escaped.unwrap_or(letter));
        }
        words.push(word);
    }
}

/// After `Require expr`, the rest of the line is one word, in which quotes are the expression's own.
fn ends_in_expression(words: &[String]) -> bool {
    let are = |wanted: &[&str]| {
        words.len() == wanted.len()
            && words.iter().zip(wanted).all(|(word, own)| word.eq_ignore_ascii_case(own))
    };
    are(&["Require", "expr"]) || are(&["Require", "not", "expr"])
}

#[cfg(test)]
mod tests {
    use super::*;

    fn texts(bytes: &[u8]) -> Vec<(usize, String)> {
        logical_lines(bytes).unwrap().into_iter().map(|line| (line.number, line.text.unwrap())).collect()
    }

    #[test]
    fn every_way_of_saving_reads_alike() {
        let clean = "# café\nA é\\\n  b\n\n\tC d";
        let utf16 = |order: fn(u16) -> [u8; 2], text: &str| text.encode_utf16().flat_map(order).collect();
        let marked = format!("\u{feff}{clean}");
        for saved in [
            clean.into(),
            clean.replace('\n', "\r\n").into_bytes(),
            clean.replace('\n', "\r").into_bytes(),
            marked.clone().into_bytes(),
            utf16(u16::to_le_bytes, &marked),
            utf16(u16::to_be_bytes, &marked),
            utf16(u16::to_le_bytes, clean),
            [b"# caf\xe9", &clean.as_bytes()[7..]].concat(),
        ] {
            assert_eq!(texts(&saved), [(2, "A é  b".into()), (5, "C d".into())], "{saved:?}");
        }
    }

    #[test]
    fn a_comment_swallows_its_continuation() {
        assert_eq!(texts(b"# a \\\nB\nC\\"), [(3, "C".into())]);
    }

    #[test]
    fn a_code_page_is_not_guessed() {
        assert!(logical_lines(b"Alias /caf\xe9 /x").unwrap()[0].text.is_err());
        assert!(logical_lines(b"CacheHeader On # caf\xe9").unwrap()[0].text.is_ok());
    }

    #[test]
    fn quotes() {
        assert_eq!(
            words(r#"a "b c"d 'e "f' g"h "" \\ \. "\"" "open end"#),
            ["a", "b c", "d", "e \"f", "g\"h", "", "\\", "\\.", "\"", "open end"]
        );
    }
}
