//! Who is asking, and a request that can outlive its connection's buffer.

use std::net::IpAddr;
use std::rc::Rc;

use crate::config::Config;
use crate::http::uri::OwnedSite;
use crate::http::{Request, RequestHead};
use crate::policy::Presented;

#[derive(Clone)]
pub struct Peer {
    /// The scheme and the address that the client connected to.
    listener: Rc<OwnedSite>,
    address: IpAddr,
    trusted: bool,
}

impl Peer {
    pub fn new(listener: Rc<OwnedSite>, address: IpAddr, config: &Config) -> Self {
        let trusted = config.trusted_proxies.iter().any(|network| network.contains(&address));
        Self { listener, address, trusted }
    }

    pub(super) fn present<'a>(&'a self, request: Request<'a>) -> Presented<'a> {
        Presented::new(request, self.listener.view(), self.address, self.trusted)
    }
}

pub struct OwnedRequest {
    pub head: RequestHead,
    bytes: Box<[u8]>,
    peer: Peer,
}

impl OwnedRequest {
    pub fn new(request: Request<'_>, peer: &Peer) -> Rc<Self> {
        Rc::new(Self { head: request.head.clone(), bytes: request.bytes.into(), peer: peer.clone() })
    }

    pub(super) fn request(&self) -> Request<'_> {
        self.head.over(&self.bytes)
    }

    pub(super) fn presented(&self) -> Presented<'_> {
        self.peer.present(self.request())
    }
}
