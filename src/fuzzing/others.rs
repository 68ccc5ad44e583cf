//! The directive file with the routes that it makes, includes, and what opens a connection.

use std::sync::Arc;

use bytes::Bytes;

use super::{Target, texts};
use crate::config::describe::Trial;
use crate::config::{Config, Flags, to_utf8};
use crate::filter::include::{Scanner, Step};
use crate::front::{proxy_protocol, tls};
use crate::route::Destination;
use crate::route::filters::Syntaxes;

pub(super) const DIRECTIVES: Target = Target {
    name: "directives",
    run: |input| _ = directives(input),
    seeds: || {
        let files = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/httpd"))
            .into_iter()
            .flatten()
            .flatten();
        let mut texts: Vec<_> = files.filter_map(|file| std::fs::read_to_string(file.path()).ok()).collect();
        texts.sort();
        texts
            .iter()
            .map(|text| text.replace("${ORIGIN}", "http://a:1").replace("${FOLDER}", "/srv").into())
            .collect()
    },
};

/// Its `#> METHOD URL` lines are routed too.
fn directives(input: &[u8]) -> Option<()> {
    let text = String::from_utf8_lossy(&to_utf8(input).ok()?).into_owned();
    // These would go through whatever files the input names.
    let reaches_out = |line: &&str| {
        let line = line.to_ascii_lowercase();
        ["include ", "include\t", "includeo", "override", "cachefile", "mmapfile", "dev", "proc", "sys"]
            .iter()
            .any(|word| line.contains(word))
    };
    let kept: Vec<_> = text.lines().filter(|line| !reaches_out(line)).collect();
    let config = Arc::new(
        Config::load(&Flags::of([("directive", &*kept.join("\n"))]))
            .map_err(|findings| findings.errors.iter().for_each(|error| drop(error.to_string())))
            .ok()?,
    );
    for url in text.lines().filter_map(|line| line.strip_prefix("#> ")?.split(' ').nth(1)) {
        let Ok(trial) = Trial::new(&config, url, &[([127, 0, 0, 1], 80).into()]) else { continue };
        trial.describe(&config);
        let target = &trial.route.target;
        match trial.route.destination {
            Destination::File(root_length) => {
                assert!(!target[root_length..].split(|&byte| byte == b'/').any(|name| name == b".."))
            }
            Destination::Rejected(_) | Destination::Status => {}
            _ => assert!(target.iter().all(|byte| *byte > b' ')),
        }
    }
    Some(())
}

pub(super) const INCLUDES: Target = Target {
    name: "includes",
    run: |input| assert_eq!(scan(input, 1 + input.len() % 7), scan(input, input.len().max(1))),
    seeds: || {
        texts(&[
            "<!--#set var=a value=`${b}\\`` --><!--#echo encoding=\"url\" var='a' --><!--#include file=a virtual=b -->",
            "<!--esi <esi:include src='a' alt=b onerror=\"continue\"/>--><esi:remove>a</esi:remove><!--#if a --><!--#endif -->",
        ])
    },
};

fn scan(input: &[u8], size: usize) -> Vec<u8> {
    let (mut scanner, mut shown) = (Scanner::new(Syntaxes { ssi: true, esi: true }), Vec::new());
    let mut show = |step| match step {
        Step::Text(text) => shown.extend(text),
        step => shown.extend(format!("{step:?}").bytes()),
    };
    input.chunks(size).for_each(|piece| scanner.feed(Bytes::copy_from_slice(piece), false, &mut show));
    scanner.feed(Bytes::new(), true, &mut show);
    shown
}

pub(super) const GREETINGS: Target = Target {
    name: "greetings",
    run: |input| {
        assert!(tls::hello::session_id(input, input.len() % 2 == 0).is_none_or(|id| id.len() == 32));
        if let Ok(Some((client, length))) = proxy_protocol::parse(input) {
            assert_eq!(proxy_protocol::parse(&input[..length]), Ok(Some((client, length))));
            assert_eq!(proxy_protocol::parse(&input[..length - 1]), Ok(None));
        }
    },
    seeds: || {
        let extensions = [&[0, 47, 0, 43, 0, 3, 2, 3, 4, 0, 41, 0, 36, 0, 34, 0, 32][..], &[7; 32]].concat();
        let hello =
            [&[22, 3, 1, 0, 126, 1, 0, 0, 122, 3, 3][..], &[32; 65], &[0, 2, 19, 1, 1, 0], &extensions]
                .concat();
        let binary = b"\r\n\r\n\0\r\nQUIT\n\x21\x11\0\x0c\x01\x02\x03\x04\x05\x06\x07\x08\0\x01\0\x02";
        vec![hello, binary.into(), b"PROXY TCP6 ::1 ::2 1 2\r\nGET".into()]
    },
};
