//! What version 0.1.0 stored and named, which every later version must still read and know.
//! `tests/fixtures/README.md` describes the files.

mod disk;
mod history;
mod names;
mod shared;

use std::path::{Path, PathBuf};

fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures").join(name)
}

fn read_fixture(name: &str) -> String {
    std::fs::read_to_string(fixture(name)).unwrap()
}
