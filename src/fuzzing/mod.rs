//! Every parser of our own, each with what must hold for any input. `scripts/fuzz` runs them under
//! libFuzzer, and the test below on seeded mutations.

mod caching;
mod expressions;
mod messages;
mod others;

pub struct Target {
    pub name: &'static str,
    pub run: fn(&[u8]),
    pub seeds: fn() -> Vec<Vec<u8>>,
}

/// Lines end in CRLF.
fn texts(texts: &[&str]) -> Vec<Vec<u8>> {
    texts.iter().map(|text| text.replace('\n', "\r\n").into()).collect()
}

pub const TARGETS: [Target; 14] = [
    messages::REQUESTS,
    messages::RESPONSES,
    caching::HEADERS,
    caching::DATES,
    caching::RANGES,
    caching::KEYS,
    others::DIRECTIVES,
    expressions::EXPRESSIONS,
    others::INCLUDES,
    others::GREETINGS,
    crate::front::h2::fuzzing::FRAMES,
    crate::front::h2::fuzzing::HPACK,
    crate::store::disk::fuzzing::RECORDS,
    crate::store::shared::fuzzing::REPLIES,
];

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::sample::Index;
    use proptest::test_runner::{Config, RngSeed, TestRunner};

    use super::TARGETS;

    #[test]
    fn every_target_holds_on_mutations_of_its_seeds() {
        for target in &TARGETS {
            let seeds = (target.seeds)();
            seeds.iter().for_each(|seed| (target.run)(seed));
            let edit = (0..4, any::<[Index; 2]>(), any::<u8>(), 1..12_usize);
            let cases = if target.name == "directives" { 150 } else { 3000 };
            let config =
                Config { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() };
            let result = TestRunner::new(config).run(
                &(any::<Index>(), prop::collection::vec(edit, 1..5)),
                |(seed, edits)| {
                    let mut input = seed.get(&seeds).clone();
                    for (kind, places, byte, length) in edits {
                        let [at, from] = places.map(|place| place.index(input.len() + 1));
                        let (removed, added) = match kind {
                            0 => (1, vec![byte]),
                            1 => (length, Vec::new()),
                            2 => (0, vec![b'9'; 2 * length]),
                            _ => (0, input[from..].iter().take(length).copied().collect()),
                        };
                        input.splice(at..input.len().min(at + removed), added);
                    }
                    (target.run)(&input);
                    Ok(())
                },
            );
            assert!(result.is_ok(), "{}: {result:?}", target.name);
        }
    }
}
