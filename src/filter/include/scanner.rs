//! Finding the elements in a page as it arrives. How it is split makes no difference.

use bytes::{Buf, Bytes};
use memchr::memmem;

use super::Step;
use super::element::Element;
use crate::route::filters::Syntaxes;

const ELEMENT_LIMIT_BYTES: usize = 8 * 1024;
const COMMENT_END: &[u8] = b"-->";

#[derive(Clone, Copy, PartialEq, Eq)]
enum Mark {
    Ssi,
    Esi,
    EsiClosing,
    /// Its contents show only when it is processed.
    EsiComment,
    CommentEnd,
}

#[derive(Default)]
pub struct Scanner {
    syntaxes: Syntaxes,
    /// What may be the start of a mark or an element.
    held: Bytes,
    /// All is dropped up to and including this.
    skipped_to: Option<Vec<u8>>,
    is_in_esi_comment: bool,
}

impl Scanner {
    pub fn new(syntaxes: Syntaxes) -> Self {
        Self { syntaxes, ..Self::default() }
    }

    pub fn feed(&mut self, data: Bytes, is_last: bool, emit: &mut impl FnMut(Step)) {
        let held = std::mem::take(&mut self.held);
        let mut data = if held.is_empty() { data } else { [held, data].concat().into() };
        while self.advance(&mut data, is_last, emit).is_some() {}
        self.held = data;
    }

    fn marks(&self) -> impl Iterator<Item = (Mark, &'static [u8])> {
        let Syntaxes { ssi, esi } = self.syntaxes;
        let all: [(bool, Mark, &[u8]); 5] = [
            (ssi, Mark::Ssi, b"<!--#"),
            (esi, Mark::Esi, b"<esi:"),
            (esi, Mark::EsiClosing, b"</esi:"),
            (esi, Mark::EsiComment, b"<!--esi"),
            (self.is_in_esi_comment, Mark::CommentEnd, COMMENT_END),
        ];
        all.into_iter().filter_map(|(counts, mark, text)| counts.then_some((mark, text)))
    }

    /// `None` if it needs more.
    fn advance(&mut self, data: &mut Bytes, is_last: bool, emit: &mut impl FnMut(Step)) -> Option<()> {
        if let Some(ending) = &self.skipped_to {
            let found = memmem::find(data, ending);
            data.advance(found.map_or(data.len().saturating_sub(ending.len()), |at| at + ending.len()));
            found?;
            self.skipped_to = None;
        }
        let found = memchr::memchr2_iter(b'<', b'-', data).find_map(|at| {
            let fits =
                |text: &[u8]| data[at..].starts_with(text) || (!is_last && text.starts_with(&data[at..]));
            self.marks().find(|(_, text)| fits(text)).map(|(mark, text)| (at, mark, text))
        });
        let text = data.split_to(found.map_or(data.len(), |(at, ..)| at));
        if !text.is_empty() {
            emit(Step::Text(text));
        }
        let (_, mark, opening) = found?;
        let inside = data.strip_prefix(opening)?;

        let endings: &[&[u8]] = match mark {
            Mark::Ssi => &[COMMENT_END],
            Mark::Esi | Mark::EsiClosing => &[b"/>", b">"],
            Mark::EsiComment | Mark::CommentEnd => {
                self.is_in_esi_comment = mark == Mark::EsiComment;
                data.advance(opening.len());
                return Some(());
            }
        };
        let inside = &inside[..inside.len().min(ELEMENT_LIMIT_BYTES)];
        let Some((element, rest)) = Element::parse(inside, endings) else {
            (is_last || inside.len() == ELEMENT_LIMIT_BYTES).then_some(())?;
            emit(Step::Fault("an element does not end within 8 KiB"));
            self.skipped_to = endings.last().map(|ending| ending.to_vec());
            data.advance(opening.len());
            return Some(());
        };
        data.advance(opening.len() + inside.len() - rest.len());
        self.interpret(mark, element).into_iter().for_each(emit);
        Some(())
    }

    fn interpret(&mut self, mark: Mark, element: Element) -> Vec<Step> {
        match (mark, &element.name[..]) {
            (Mark::EsiClosing, _) | (_, b"comment") => Vec::new(),
            (Mark::Ssi, _) => element.ssi_steps(),
            (_, b"include") => vec![element.esi_include()],
            (_, name) => {
                self.skipped_to = (element.ending == b">").then(|| [b"</esi:", name, b">"].concat());
                Vec::from_iter(
                    (name != b"remove")
                        .then_some(Step::Fault("the element is not esi:include or esi:remove")),
                )
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn scan<'a>(pieces: impl Iterator<Item = &'a [u8]>) -> String {
        let (mut scanner, mut shown) = (Scanner::new(Syntaxes { ssi: true, esi: true }), String::new());
        let mut show = |step| {
            shown += &match step {
                Step::Text(text) => String::from_utf8_lossy(&text).into_owned(),
                Step::Include(reference) => format!("[{}]", reference.text.escape_ascii()),
                Step::Echo { name, escaping } => format!("[{} {escaping:?}]", name.escape_ascii()),
                Step::Set { name, value } | Step::Config { name, value } => {
                    format!("[{}={}]", name.escape_ascii(), String::from_utf8_lossy(&value))
                }
                Step::Branch(_) => "[?]".into(),
                Step::Fault(_) => "[!]".into(),
            }
        };
        pieces.for_each(|piece| scanner.feed(Bytes::copy_from_slice(piece), false, &mut show));
        scanner.feed(Bytes::new(), true, &mut show);
        shown
    }

    #[test]
    fn elements_are_found_wherever_the_page_is_cut() {
        let endless = format!("a<!--#echo var=\"{}-->b", "x".repeat(9000));
        for (page, expected) in [
            ("a <!-- b --> <!-", "a <!-- b --> <!-"),
            ("<<!--#include virtual=\"/a\" FILE='b' -->>", "<[/a][b]>"),
            ("<!--#echo var=a encoding = \"none\" var=b-->", "[a Entity][b None]"),
            (r#"<!--#config errmsg="<!-- \"x\" -->" -->"#, r#"[errmsg=<!-- "x" -->]"#),
            ("<!--#set var=a value=b --><!--#set value=b -->", "[a=b][!]"),
            ("<!--#exec cmd=\"id\" --><!--#comment don't -->", "[!]"),
            (
                "a<!--#if expr=x -->b<!--#if expr=y --><!--#endif --><!--#include file=c --><!--#endif -->d",
                "a[?]b[?][?][c][?]d",
            ),
            ("a<!--#echo var=b", "a[!]"),
            (&endless, "a[!]b"),
            ("<esi:include src=\"/a?b&amp;c\"/><esi:include src=/d></esi:include>", "[/a?b&c][/d]"),
            ("a<esi:remove>b<esi:include src=c/></esi:remove>d<esi:comment text=\"e\"/>", "ad"),
            ("<!--esi <p><esi:include src=a /></p>--> -->", " <p>[a]</p> -->"),
            ("a<esi:choose><esi:when>b</esi:when></esi:choose>c", "a[!]c"),
        ] {
            for size in [1, 2, 7, page.len()] {
                assert_eq!(scan(page.as_bytes().chunks(size)), expected, "{page:.80} by {size}");
            }
        }
    }

    proptest! {
        #[test]
        fn any_page_reads_alike_however_it_is_split(
            page in r#"(<!--#|<esi:|</esi:|<!--esi|-->|/>|include|remove|echo|if| var=| src=|[<>"= a\\-]){0,24}"#,
            size in 1..9_usize,
        ) {
            prop_assert_eq!(scan(page.as_bytes().chunks(size)), scan([page.as_bytes()].into_iter()));
        }
    }
}
