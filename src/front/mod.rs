//! Client connections. They parse requests, hand them to `serve`, and frame what comes back.

pub mod h1;
mod proxy_protocol;

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use crate::http::RequestHead;
use crate::serve::Service;

/// What the connections of one worker have in common.
pub struct Front {
    service: RefCell<Rc<Service>>,
    /// Reused for every request. Never borrowed across a wait.
    head: RefCell<RequestHead>,
    is_draining: Cell<bool>,
}

impl Front {
    pub fn new(service: Rc<Service>) -> Rc<Self> {
        Rc::new(Self { service: service.into(), head: RefCell::default(), is_draining: Cell::new(false) })
    }

    /// The present one. A request keeps the service that it began with.
    pub fn service(&self) -> Rc<Service> {
        Rc::clone(&self.service.borrow())
    }

    pub fn replace_service(&self, service: Rc<Service>) {
        self.service.replace(service);
    }

    /// Closes idle connections in a moment, and the others after their current response.
    pub fn drain(&self) {
        self.is_draining.set(true);
        crate::runtime::expire_idle(usize::MAX);
    }
}
