//! Who may see a response: everyone, those who share the values that were read, or one client.
//!
//! An audience only ever narrows. [`Facts`](crate::route::facts::Facts) is the one way for a rule to learn
//! anything about a request, and it makes the record here as it hands the value over.
//!
//! What is read while a request is routed is read again for every request, hits included. So it is enough
//! that the values, or what was decided by them, become the entry's partition. What is read later, as for
//! a fragment or a directory's index, a hit would skip. That is why the kinds of reading are kept too.

use std::cell::{Cell, RefCell};

use super::Profile;
use crate::policy::Credentials;

/// A set of things that can differ between two requests for one path.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Reads(u8);

impl Reads {
    pub const NOTHING: Self = Self(0);
    /// The scheme, the host or the port.
    pub const SITE: Self = Self(1);
    pub const QUERY: Self = Self(2);
    /// A field, an address, the user or the protocol.
    pub const CLIENT: Self = Self(4);
    /// Something that no partition holds, so that nobody else can be known to share it.
    pub const UNRECORDED: Self = Self(8);

    pub fn and(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    pub fn has(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }
}

/// It begins as everyone. Reusing one allocates nothing.
#[derive(Clone, Debug, Default)]
pub struct Audience {
    reads: Cell<Reads>,
    barred: Cell<Credentials>,
    /// What its members share, so far. It holds no LF.
    values: RefCell<Vec<u8>>,
    /// The profile's partition and then the values. Empty if there are no values.
    partition: Vec<u8>,
    is_sealed: bool,
}

impl Audience {
    /// For the next request.
    pub fn reset(&mut self) {
        self.reads.take();
        self.barred.take();
        self.values.get_mut().clear();
        self.partition.clear();
        self.is_sealed = false;
    }

    pub fn reads(&self) -> Reads {
        self.reads.get()
    }

    /// Requests with any of these are outside it.
    pub fn barred(&self) -> Credentials {
        self.barred.get()
    }

    pub fn narrow(&self, reads: Reads) {
        self.reads.set(self.reads().and(reads));
    }

    pub fn bar(&self, credentials: Credentials) {
        self.barred.set(self.barred().and(credentials));
    }

    /// Narrows it to those for whom `value` is the same. After the lookup it is too late for that.
    pub fn share(&self, value: &[u8]) {
        if self.is_sealed {
            return self.narrow(Reads::UNRECORDED);
        }
        // A decoded path can hold a line end.
        let printable = |&byte: &u8| if byte.is_ascii_control() && byte != b'\t' { b' ' } else { byte };
        self.values.borrow_mut().extend([b'\r'].into_iter().chain(value.iter().map(printable)));
    }

    /// Takes over all that an earlier step in routing the same request has recorded.
    pub fn append(&mut self, earlier: &Self) {
        self.include(earlier);
        self.values.get_mut().extend_from_slice(&earlier.values.borrow());
    }

    /// Narrows it as far as that of a part, such as a fragment. The part's values stay its own.
    pub fn include(&self, part: &Self) {
        self.narrow(part.reads());
        self.bar(part.barred());
    }

    /// Fixes the partition, before the cache is asked.
    pub fn seal(&mut self, profile: &Profile) {
        self.is_sealed = true;
        let values = self.values.get_mut();
        if !values.is_empty() {
            self.partition.extend_from_slice(profile.outcome.partition.as_bytes());
            self.partition.append(values);
        }
    }

    pub fn partition<'a>(&'a self, profile: &'a Profile) -> &'a [u8] {
        if self.partition.is_empty() { profile.outcome.partition.as_bytes() } else { &self.partition }
    }

    pub fn is_one_client(&self) -> bool {
        self.reads().has(Reads::UNRECORDED)
    }

    /// Whether all requests that `profile` gives one key would have read the same.
    pub fn is_everyone(&self, profile: &Profile) -> bool {
        let reads = self.reads();
        !(reads.has(Reads::CLIENT.and(Reads::UNRECORDED))
            || (reads.has(Reads::SITE) && profile.joins_sites())
            || (reads.has(Reads::QUERY) && profile.rules.leaves_out_of_key()))
    }
}

#[test]
fn a_value_that_comes_after_the_lookup_leaves_one_client() {
    let profile = Profile::default();
    let mut audience = Audience::default();
    audience.share(b"a\nb");
    audience.seal(&profile);
    assert!(!audience.is_one_client());
    audience.share(b"c");
    assert!(audience.is_one_client());
    assert_eq!(audience.partition(&profile), b"\ra b");
}
