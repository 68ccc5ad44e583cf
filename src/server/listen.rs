//! Binding the ports.

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, TcpListener};
use std::time::{Duration, Instant};

use super::ServerError;
use crate::config::Config;
use crate::http::uri::OwnedSite;
use crate::runtime::bind_group;

/// The kernel releases the port of a process that used io_uring a moment after it has ended.
const PORT_RELEASE_WAIT: Duration = Duration::from_millis(500);

/// An address with its port filled in, and a listener for each worker.
pub(super) type Group = (SocketAddr, Vec<TcpListener>);

pub(super) fn bind_all(config: &Config, workers: usize) -> Result<Vec<Group>, ServerError> {
    let mut groups = Vec::new();
    for &address in &config.listen {
        // `Listen 80` means every address that there is, and a machine may have no IPv6.
        let has_twin =
            address.is_ipv6() && config.listen.contains(&(Ipv4Addr::UNSPECIFIED, address.port()).into());
        match bind(address, workers) {
            Err(ServerError::Listen(_, error))
                if has_twin && error.raw_os_error() == Some(libc::EAFNOSUPPORT) => {}
            group => groups.push(group?),
        }
    }
    // With rules, a request to the server itself may well take another route.
    match config
        .origin
        .as_ref()
        .filter(|origin| groups.iter().any(|(address, _)| is_same_place(origin, *address)))
    {
        Some(origin) => Err(ServerError::OwnOrigin(origin.clone())),
        None => Ok(groups),
    }
}

fn bind(address: SocketAddr, count: usize) -> Result<Group, ServerError> {
    let deadline = Instant::now() + PORT_RELEASE_WAIT;
    loop {
        match bind_group(address, count) {
            Err(error) if error.kind() != io::ErrorKind::AddrInUse => {
                return Err(ServerError::Listen(address, error));
            }
            Err(_) if Instant::now() >= deadline => return Err(ServerError::AddressInUse(address)),
            Err(_) => std::thread::sleep(PORT_RELEASE_WAIT / 20),
            Ok(group) => return Ok(group),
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
