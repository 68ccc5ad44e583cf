//! Which cores the workers get.

pub use core_affinity::CoreId;

/// The cores in the affinity mask, or fewer under a cgroup quota.
pub fn usable_count() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

/// The core of each worker, or none unless there is one worker for each core of the affinity mask.
/// A quota does not narrow the mask, so containers that chose among its cores would all choose the same.
pub fn assign(workers: usize) -> Vec<CoreId> {
    core_affinity::get_core_ids().filter(|mask| mask.len() == workers).unwrap_or_default()
}

/// Pins the calling thread. Returns whether the kernel agreed.
pub fn pin(core: CoreId) -> bool {
    core_affinity::set_for_current(core)
}
