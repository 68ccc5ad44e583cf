//! Which cores the workers get.

pub use core_affinity::CoreId;

/// The cores in the affinity mask, or fewer under a cgroup quota.
pub fn usable_count() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

/// A core of the affinity mask for each worker; `None` where the mask cannot be read.
pub fn assign(workers: usize) -> Vec<Option<CoreId>> {
    let mask = core_affinity::get_core_ids().unwrap_or_default();
    let mut cores = mask.iter().copied().cycle();
    (0..workers).map(|_| cores.next()).collect()
}

/// Pins the calling thread. Returns whether the kernel agreed.
pub fn pin(core: CoreId) -> bool {
    core_affinity::set_for_current(core)
}
