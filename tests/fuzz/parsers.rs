//! Runs the one of `quickhit::fuzzing::TARGETS` that `QUICKHIT_FUZZ` names.

#![no_main]

use std::sync::LazyLock;

use quickhit::fuzzing::{TARGETS, Target};

static TARGET: LazyLock<&Target> = LazyLock::new(|| {
    let name = std::env::var("QUICKHIT_FUZZ").unwrap_or_default();
    TARGETS.iter().find(|target| target.name == name).expect("QUICKHIT_FUZZ names a target")
});

libfuzzer_sys::fuzz_target!(
    init: {
        // Otherwise the fuzzer would have to find the syntax by chance.
        let Some(corpus) = std::env::args().skip(1).find(|word| !word.starts_with('-')) else { return 0 };
        for (number, seed) in (TARGET.seeds)().iter().enumerate() {
            let _ = std::fs::write(format!("{corpus}/seed-{number}"), seed);
        }
    },
    |input: &[u8]| (TARGET.run)(input)
);
