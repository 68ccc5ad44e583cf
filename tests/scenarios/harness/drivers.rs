//! The I/O drivers that this machine can run.

use std::io::Write;
use std::sync::OnceLock;

/// Values for `--io`. The kernel is asked, not the server, so that a server which cannot use a ring fails.
pub fn drivers() -> &'static [&'static str] {
    static REFUSAL: OnceLock<Option<std::io::Error>> = OnceLock::new();
    let Some(refusal) = REFUSAL.get_or_init(|| io_uring::IoUring::new(2).err()) else {
        return &["uring", "epoll"];
    };
    // Past the capture of output, which would hide it when the test passes.
    let test = std::thread::current().name().unwrap_or_default().to_owned();
    let _ = writeln!(std::io::stderr(), "SKIPPED on io_uring, which is refused ({refusal}): {test}");
    &["epoll"]
}
