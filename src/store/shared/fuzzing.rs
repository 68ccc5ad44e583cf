//! What a memcached or Redis server can send, under the fuzzer.

use std::time::Duration;

use super::protocol::parse;
use super::{envelope, purge_log, slots};
use crate::config::socache::Protocol;
use crate::fuzzing::Target;

pub const REPLIES: Target = Target {
    name: "replies",
    run: |input| {
        for protocol in [Protocol::Memcache, Protocol::Redis] {
            if let Ok(Some((reply, length))) = parse(protocol, input) {
                slots::shards(&reply, "host");
                slots::redirect(&reply, "host");
                assert_eq!(
                    [length / 2, length - 1].map(|cut| parse(protocol, &input[..cut])),
                    [Ok(None), Ok(None)]
                );
                assert_eq!(parse(protocol, &input[..length]), Ok(Some((reply, length))));
            }
        }
        purge_log::decode(input);
        let rest = input.get(5..).unwrap_or_default();
        let fitted = [&[1][..], &crc32fast::hash(rest).to_le_bytes(), rest].concat();
        assert!(
            envelope::open(b"key", fitted)
                .is_none_or(|value| input.ends_with(&[b"key", &value[..]].concat()))
        );
    },
    seeds: || {
        let texts = [
            "VALUE k 0 2\r\nab\r\nEND\r\n",
            "$2\r\nab\r\n",
            "$-1\r\n",
            "*1\r\n*3\r\n:0\r\n:9\r\n*2\r\n$1\r\na\r\n:1\r\n",
            "-MOVED 1 a:1\r\n",
            "STORED\r\n",
            "12345678\x03\0\0\0\x01\0a",
        ];
        texts
            .into_iter()
            .map(Vec::from)
            .chain([envelope::seal(b"key", b"value", Duration::from_secs(1 << 30))])
            .collect()
    },
};
