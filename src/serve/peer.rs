//! The two ends of a client's connection.

use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;

use crate::http::uri::{OwnedSite, Scheme};
use crate::runtime::TlsNames;

/// The server's end of a connection.
pub struct Endpoint {
    pub address: SocketAddr,
    pub(super) site: OwnedSite,
    pub(super) tls: Option<TlsNames>,
}

impl Endpoint {
    pub fn new(address: SocketAddr) -> Rc<Self> {
        Rc::new(Self { address, site: address.into(), tls: None })
    }

    pub fn secured(&self, tls: TlsNames) -> Rc<Self> {
        Rc::new(Self {
            address: self.address,
            site: OwnedSite { scheme: Scheme::Https, ..self.site.clone() },
            tls: Some(tls),
        })
    }
}

#[derive(Clone)]
pub struct Peer {
    pub endpoint: Rc<Endpoint>,
    pub address: IpAddr,
}
