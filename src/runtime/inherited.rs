//! The descriptors that the process before this one has left it, by name.

use std::os::fd::OwnedFd;

use parking_lot::Mutex;

static LEFT: Mutex<Vec<(String, OwnedFd)>> = Mutex::new(Vec::new());

pub fn add(name: String, descriptor: OwnedFd) {
    LEFT.lock().push((name, descriptor));
}

pub fn take(name: &str) -> Vec<OwnedFd> {
    LEFT.lock().extract_if(.., |(own, _)| own == name).map(|(_, descriptor)| descriptor).collect()
}

/// Closes those that the new configuration has no use for.
pub fn close_rest() {
    LEFT.lock().clear();
}
