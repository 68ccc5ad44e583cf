//! Binding the ports.

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, TcpListener};
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::ServerError;
use crate::config::Config;
use crate::http::uri::OwnedSite;
use crate::runtime::{Watch, bind_group, inherited};

/// The kernel releases the port of a process that used io_uring a moment after it has ended.
const PORT_RELEASE_WAIT: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum State {
    #[default]
    Open,
    Closed,
    HandedOver,
}

pub(super) struct Port {
    /// As the configuration has it, where the port may be 0.
    name: String,
    pub(super) address: SocketAddr,
    /// Otherwise `SSLEngine` decides.
    pub(super) is_secure: bool,
    sockets: Mutex<Vec<TcpListener>>,
    state: Watch<State>,
}

impl Port {
    /// `purpose` tells it from other ports that were asked for as port 0.
    pub(super) fn open(purpose: &str, wanted: SocketAddr, count: usize) -> Result<Self, ServerError> {
        let name = format!("{purpose} {wanted}");
        let mut sockets: Vec<_> = inherited::take(&name).into_iter().map(TcpListener::from).collect();
        if sockets.is_empty() {
            sockets = bind(wanted, count)?;
        }
        Ok(Self {
            name,
            is_secure: purpose.starts_with("tls"),
            address: sockets[0].local_addr()?,
            sockets: sockets.into(),
            state: Watch::default(),
        })
    }

    /// The sockets of one thread among `count`. Inherited ones were made for some other number.
    pub(super) fn share(&self, number: usize, count: usize) -> io::Result<Vec<TcpListener>> {
        let sockets = self.sockets.lock();
        sockets
            .iter()
            .cycle()
            .take(sockets.len().max(count))
            .skip(number)
            .step_by(count)
            .map(TcpListener::try_clone)
            .collect()
    }

    pub(super) fn descriptors(&self) -> io::Result<Vec<(String, OwnedFd)>> {
        self.sockets.lock().iter().map(|socket| Ok((self.name.clone(), socket.try_clone()?.into()))).collect()
    }

    pub(super) fn close(&self, is_handed_over: bool) {
        self.sockets.lock().clear();
        self.state.set(if is_handed_over { State::HandedOver } else { State::Closed });
    }

    pub(super) async fn closed(&self) {
        self.state.wait_until(|state| *state != State::Open).await;
    }

    pub(super) fn is_handed_over(&self) -> bool {
        self.state.get() == State::HandedOver
    }
}

/// Those that are in `open` already are used again.
pub(super) fn open_all(
    config: &Config,
    workers: usize,
    open: &[Arc<Port>],
) -> Result<Vec<Arc<Port>>, ServerError> {
    let mut ports = Vec::new();
    for (position, (address, is_secure)) in config.ports().enumerate() {
        let earlier =
            config.ports().take(position).filter(|earlier| *earlier == (address, is_secure)).count();
        let purpose = format!("{} {earlier}", if is_secure { "tls" } else { "listen" });
        let known = open.iter().find(|port| port.name == format!("{purpose} {address}")).cloned();
        // `Listen 80` means every address that there is, and a machine may have no IPv6.
        let has_sendfile_copy = address.is_ipv6()
            && config.ports().any(|(other, _)| other == (Ipv4Addr::UNSPECIFIED, address.port()).into());
        match known.map_or_else(|| Port::open(&purpose, address, workers).map(Arc::new), Ok) {
            Err(ServerError::Listen(_, error))
                if has_sendfile_copy && error.raw_os_error() == Some(libc::EAFNOSUPPORT) => {}
            port => ports.push(port?),
        }
    }
    // With rules, a request to the server itself may well take another route.
    let mut origins =
        config.origins.iter().filter(|member| member.socket.is_none()).map(|member| &member.site);
    match origins.find(|origin| ports.iter().any(|port| is_same_place(origin, port.address))) {
        Some(origin) => Err(ServerError::OwnOrigin(origin.clone())),
        None => Ok(ports),
    }
}

fn bind(address: SocketAddr, count: usize) -> Result<Vec<TcpListener>, ServerError> {
    let deadline = Instant::now() + PORT_RELEASE_WAIT;
    loop {
        match bind_group(address, count) {
            Err(error) if error.kind() != io::ErrorKind::AddrInUse => {
                return Err(ServerError::Listen(address, error));
            }
            Err(_) if Instant::now() >= deadline => return Err(ServerError::AddressInUse(address)),
            Err(_) => std::thread::sleep(PORT_RELEASE_WAIT / 20),
            Ok((_, sockets)) => return Ok(sockets),
        }
    }
}

/// Whether every request to `origin` would come straight back to `listening`.
fn is_same_place(origin: &OwnedSite, listening: SocketAddr) -> bool {
    let named = match origin.host.trim_matches(['[', ']']) {
        host if host.eq_ignore_ascii_case("localhost") => Some(IpAddr::from([127, 0, 0, 1])),
        host => host.parse().ok(),
    };
    let covers = |named: IpAddr| {
        named == listening.ip()
            || (listening.ip().is_unspecified()
                && named.is_loopback()
                && named.is_ipv4() == listening.is_ipv4())
    };
    origin.view().port() == listening.port() && named.is_some_and(covers)
}
