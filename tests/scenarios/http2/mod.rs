//! HTTP/2, with real clients, and with frames that no real client would send.

mod clients;
mod closing;
mod floods;
mod frames;
mod streams;

use crate::harness::*;

/// Without TLS, which is not what these are about.
fn cleartext_scenario(flags: &str, script: impl Fn(&Scene) + Sync) {
    scenario(&format!("--http2-cleartext on {flags}"), script);
}
