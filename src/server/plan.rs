//! What the threads are to be doing now. The main thread publishes a plan, and each of them follows.

use std::sync::Arc;
use std::time::Instant;

use super::listen::Port;
use crate::admin::View;
use crate::front::tls::Terminator;
use crate::serve::Shared;

#[derive(Clone)]
pub(super) struct Plan {
    pub(super) number: u64,
    pub(super) shared: Arc<Shared>,
    pub(super) terminator: Arc<Terminator>,
    pub(super) ports: Vec<Arc<Port>>,
    pub(super) admin: Option<Arc<Port>>,
    pub(super) is_stopping: bool,
    pub(super) started: Instant,
}

impl Plan {
    pub(super) fn view(&self) -> View {
        View {
            shared: Arc::clone(&self.shared),
            addresses: self.ports.iter().map(|port| port.address).collect(),
            started: self.started,
        }
    }
}

/// What the main thread waits for.
pub(super) enum Event {
    /// A thread follows the latest plan.
    Following,
    Drained,
    Failed(std::io::Error),
    Signal(i32),
}
