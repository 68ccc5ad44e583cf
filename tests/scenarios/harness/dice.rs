//! Chance that a seed can repeat.

/// SplitMix64.
pub struct Dice(pub u64);

impl Dice {
    pub fn below(&mut self, bound: usize) -> usize {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = [(30, 0xbf58_476d_1ce4_e5b9), (27, 0x94d0_49bb_1331_11eb)]
            .iter()
            .fold(self.0, |bits, (shift, factor)| (bits ^ bits >> shift).wrapping_mul(*factor));
        ((mixed ^ mixed >> 31) % bound as u64) as usize
    }

    pub fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len())]
    }
}

/// A number from the variable `QUICKHIT_MODEL_NAME`, with which a longer run is asked for.
pub fn setting(name: &str, default: u64) -> u64 {
    std::env::var(format!("QUICKHIT_MODEL_{name}")).map_or(default, |text| text.parse().unwrap())
}
