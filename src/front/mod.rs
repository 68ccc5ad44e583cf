//! Client connections. They parse requests, hand them to `serve`, and frame what comes back.

pub mod cleartext;
pub mod h1;
pub(crate) mod h2;
pub(crate) mod proxy_protocol;
pub mod tls;

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;

use crate::http::RequestHead;
use crate::serve::Service;
use tls::Terminator;

/// What the connections of one worker have in common.
pub struct Front {
    service: RefCell<Rc<Service>>,
    terminator: RefCell<Arc<Terminator>>,
    /// Reused for every request. Never borrowed across a wait.
    head: RefCell<RequestHead>,
    http2: h2::Shared,
    is_draining: Cell<bool>,
}

impl Front {
    pub fn new(service: Rc<Service>, terminator: Arc<Terminator>) -> Rc<Self> {
        Rc::new(Self {
            service: service.into(),
            terminator: terminator.into(),
            head: RefCell::default(),
            http2: h2::Shared::default(),
            is_draining: Cell::new(false),
        })
    }

    /// The present one. A request keeps the service that it began with.
    pub fn service(&self) -> Rc<Service> {
        Rc::clone(&self.service.borrow())
    }

    pub fn terminator(&self) -> Arc<Terminator> {
        Arc::clone(&self.terminator.borrow())
    }

    pub fn secures(&self, local: std::net::SocketAddr) -> bool {
        self.terminator.borrow().secures(local)
    }

    pub fn replace(&self, service: Rc<Service>, terminator: Arc<Terminator>) {
        self.service.replace(service);
        self.terminator.replace(terminator);
    }

    /// Closes idle connections in a moment, and the others after their current response.
    pub fn drain(&self) {
        self.is_draining.set(true);
        crate::runtime::expire_for_drain();
    }
}
