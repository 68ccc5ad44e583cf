//! Limits that all workers draw on. A share is given back when its holder is dropped, so memory
//! that a slow client still reads stays counted after its entry is evicted.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crossbeam_utils::CachePadded;

pub struct Budget {
    used: CachePadded<AtomicU64>,
    limit: u64,
}

impl Budget {
    pub fn new(limit: u64) -> Self {
        Self { used: CachePadded::default(), limit }
    }

    pub fn limit(&self) -> u64 {
        self.limit
    }

    pub fn used(&self) -> u64 {
        self.used.load(Relaxed)
    }

    /// Takes `amount` if it fits.
    pub fn take(&self, amount: u64) -> bool {
        let add = |used: u64| used.checked_add(amount).filter(|&sum| sum <= self.limit);
        self.used.fetch_update(Relaxed, Relaxed, add).is_ok()
    }

    pub fn take_regardless(&self, amount: u64) {
        self.used.fetch_add(amount, Relaxed);
    }

    pub fn give_back(&self, amount: u64) {
        self.used.fetch_sub(amount, Relaxed);
    }

    pub fn charge(&'static self, amount: u64) -> Option<Charge> {
        self.take(amount).then(|| Charge { budget: self, amount })
    }

    pub fn charge_regardless(&'static self, amount: u64) -> Charge {
        self.take_regardless(amount);
        Charge { budget: self, amount }
    }
}

pub struct Charge {
    budget: &'static Budget,
    amount: u64,
}

impl Charge {
    pub fn amount(&self) -> u64 {
        self.amount
    }

    /// Returns whether the charge now covers `amount`.
    pub fn grow_to(&mut self, amount: u64) -> bool {
        let fits = amount <= self.amount || self.budget.take(amount - self.amount);
        if fits {
            self.amount = self.amount.max(amount);
        }
        fits
    }

    /// Takes over another charge on the same budget.
    pub fn absorb(&mut self, mut other: Self) {
        self.amount += std::mem::take(&mut other.amount);
    }

    /// Moves up to `amount` into a charge of its own.
    pub fn split_off(&mut self, amount: u64) -> Self {
        let amount = amount.min(self.amount);
        self.amount -= amount;
        Self { budget: self.budget, amount }
    }

    pub fn shrink_to(&mut self, amount: u64) {
        if amount < self.amount {
            self.budget.give_back(self.amount - amount);
            self.amount = amount;
        }
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.shrink_to(0);
    }
}
