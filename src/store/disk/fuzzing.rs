//! The disk tier's formats under the fuzzer. Checksums are made to fit, so that it gets past them.

use super::journal::Removal;
use super::summary::Summary;
use super::{Record, checksum};
use crate::fuzzing::Target;
use crate::http::{OwnedFields, ResponseHead};
use crate::policy::conditions::Modified;
use crate::policy::{Freshness, vary};
use crate::runtime::Tick;
use crate::store::{Content, Description, Entry, Key, Section};

pub const RECORDS: Target = Target { name: "records", run, seeds };

fn seeds() -> Vec<Vec<u8>> {
    let mut head =
        ResponseHead::new(200, OwnedFields::from_lines(b"ETag: \"a\"\nContent-Type: a/b\nxkey: c"), None);
    head.hidden_tags = b"d".into();
    let freshness = Freshness::default();
    let modified = Modified::default();
    let description =
        Description { key: Key::NONE, variant: b"@partition\na:b\n", head: &head, freshness, modified };
    let record = Record::encode(1, &Entry::new(description, Content::Inline(b"body")), false, 0);
    vec![
        record,
        [0, 4, 0, 0, 0, 0].map(u32::to_le_bytes).concat(),
        [0, 0, 0, 0, 0, 0, 8, 8, 0, 1, 0, 0, 0, 0].map(u32::to_le_bytes).concat(),
    ]
}

fn run(input: &[u8]) {
    let payload = input.get(4..).unwrap_or_default();
    let sealed = [&checksum(1, payload).to_le_bytes(), payload].concat();
    Removal::decode(&sealed);
    for summary in Summary::decode_all(1, &sealed).flatten() {
        assert_eq!(summary.slot(0).location().offset, summary.offset);
    }
    let Some(record) = Record::decode(1, sealed, 1_700_000_000_000) else { return };
    let entry = record.into_entry(Key::NONE);
    entry.fields(Section::General, Section::Body).iter().count();
    let _ = (entry.head(), entry.tags().count(), entry.media_type(), vary::identity(entry.variant()));
    let _ = (
        vary::describe(entry.variant()).count(),
        entry.freshness.ttl_seconds(Tick::now()),
        entry.freshness.stale_at(),
    );
}
