//! The two ends of a client's connection.

use std::cell::Cell;
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;

use super::Exchange;
use crate::http::Name;
use crate::http::uri::{OwnedSite, Scheme};
use crate::origin::{self, Caller, Logins, Owner};
use crate::runtime::TlsNames;

/// The server's end of a connection.
pub struct Endpoint {
    pub address: SocketAddr,
    pub(in crate::serve) site: OwnedSite,
    pub(in crate::serve) tls: Option<TlsNames>,
    /// Connections share an endpoint until they log in, so that the others pay nothing for this.
    logins: Option<Rc<ClientLogins>>,
}

#[derive(Default)]
struct ClientLogins {
    connections: Rc<Logins>,
    /// Whether one was the client's own, and not that of a visitor for whom it is a proxy.
    has_own: Cell<bool>,
}

impl Endpoint {
    pub fn new(address: SocketAddr) -> Rc<Self> {
        Rc::new(Self { address, site: address.into(), tls: None, logins: None })
    }

    pub fn secured(&self, tls: TlsNames) -> Rc<Self> {
        Rc::new(Self {
            address: self.address,
            site: OwnedSite { scheme: Scheme::Https, ..self.site.clone() },
            tls: Some(tls),
            logins: None,
        })
    }
}

#[derive(Clone)]
pub struct Peer {
    pub endpoint: Rc<Endpoint>,
    pub address: IpAddr,
}

impl Peer {
    /// Whether an origin may know this client by its connection (NTLM, Negotiate), so that its requests
    /// are personal without any `Authorization`. Never true of a proxy: no login outlasts a handshake there.
    pub fn has_connection_login(&self) -> bool {
        self.endpoint.logins.as_ref().is_some_and(|logins| logins.has_own.get())
    }

    /// Call it on the connection's own peer, with each request that is no quick hit, before that is shared.
    pub fn note_login(&mut self, request: &mut Rc<Exchange>) {
        if !origin::has_connection_login(request.request().fields()) {
            return;
        }
        let logins = self.endpoint.logins.clone().unwrap_or_default();
        if !request.is_from_proxy() {
            logins.has_own.set(true);
        }
        if self.endpoint.logins.is_none() {
            let Endpoint { address, ref site, ref tls, .. } = *self.endpoint;
            self.endpoint =
                Rc::new(Endpoint { address, site: site.clone(), tls: tls.clone(), logins: Some(logins) });
        }
        if let Some(request) = Rc::get_mut(request) {
            request.peer = self.clone();
        }
    }
}

impl Exchange {
    /// Whether other people's requests may come over the same connection. A false claim gains nothing.
    fn is_from_proxy(&self) -> bool {
        let sent = self.sent();
        let has_mark =
            [Name::Via, Name::XForwardedFor, Name::Forwarded].iter().any(|name| sent.fields().has(*name));
        sent.trusted || has_mark || sent.fields().spelt(b"X-Real-IP").next().is_some()
    }

    pub(in crate::serve) fn caller(&self) -> Caller<'_> {
        let logs_in = origin::has_connection_login(self.request().fields());
        let Some(logins) = &self.peer.endpoint.logins else { return Caller { logs_in, ..Caller::ANONYMOUS } };
        let owner = if logins.has_own.get() && !self.is_from_proxy() {
            Owner::Client
        } else {
            Owner::Visitor(self.with_facts(|facts| facts.unrecorded().visitor()))
        };
        Caller { logins: Some(&logins.connections), owner, logs_in }
    }
}
