//! Keeping the resident size near what the cache has charged.

use std::time::Duration;

/// mimalloc's `mi_option_purge_delay`, which its binding does not name.
const PURGE_DELAY: libmimalloc_sys::mi_option_t = 15;
/// With the default of a second, a change in the mix of sizes holds both mixes at once.
const PURGE_DELAY_MILLISECONDS: libc::c_long = 10;
/// Huge pages speed lookups in a large heap, but keep some tens of megabytes resident for nothing.
const HUGE_PAGES_FROM_BYTES: u64 = 1 << 30;
const TRIM_INTERVAL: Duration = Duration::from_secs(1);

/// Call it first of all. Reading the configuration would otherwise touch some nine huge pages, which then stay.
pub fn begin_small() {
    let _ = rustix::thread::disable_transparent_huge_pages(true);
}

pub fn prepare_for(cache_bytes: u64) -> std::io::Result<()> {
    // SAFETY: it writes one number in a table that lasts as long as the process. No worker runs yet.
    unsafe { libmimalloc_sys::mi_option_set(PURGE_DELAY, PURGE_DELAY_MILLISECONDS) };
    // A kernel that refuses has no huge pages.
    let _ = rustix::thread::disable_transparent_huge_pages(cache_bytes < HUGE_PAGES_FROM_BYTES);
    std::thread::Builder::new().name("trimmer".into()).spawn(trim_forever).map(drop)
}

/// mimalloc 3.3 returns free pages on a timer, which it loses when one thread frees a page just as
/// another finds none to return (`mi_arenas_try_purge`). Only a forced collection starts it again.
fn trim_forever() {
    // SAFETY: it takes no pointer. Without it, a thread that has never allocated collects nothing.
    unsafe { libmimalloc_sys::mi_thread_init() };
    loop {
        std::thread::sleep(TRIM_INTERVAL);
        release_free_memory();
    }
}

/// What an allocation of `bytes` really takes.
pub fn rounded(bytes: usize) -> usize {
    // SAFETY: it is arithmetic on its argument.
    unsafe { libmimalloc_sys::mi_good_size(bytes) }
}

/// Returns what this thread has freed to the system now. The allocator would wait for the thread to
/// allocate again, which after a burst of work may be never.
pub fn release_free_memory() {
    // SAFETY: it takes no pointer, and may be called from any thread at any time.
    unsafe { libmimalloc_sys::mi_collect(true) }
}
