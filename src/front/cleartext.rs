//! Connections without TLS. Where HTTP/2 is spoken with prior knowledge, their first bytes say which version follows.

use std::rc::Rc;

use super::{Front, h1, h2, proxy_protocol};
use crate::runtime::{BufferSize, Input, Socket, Tick, spawn, until_or_shed};
use crate::serve::Peer;

pub fn start(front: Rc<Front>, socket: Socket, peer: Peer) {
    if front.service().config().hosts.speaks_cleartext_http2(peer.endpoint.address) {
        spawn(choose_version(front, socket, peer));
    } else {
        spawn(h1::serve(front, socket, peer, None));
    }
}

async fn choose_version(front: Rc<Front>, socket: Socket, mut peer: Peer) {
    let service = front.service();
    let mut input = Input::default();
    let greeting = async {
        if service.config().expects_proxy_header_from(peer.address) {
            peer.address = proxy_protocol::read(&socket, &mut input).await.ok()?.unwrap_or(peer.address);
        }
        // No request of HTTP/1 begins with the preface's first line.
        let line = &h2::PREFACE[.."PRI * HTTP/2".len()];
        while input.bytes().len() < line.len() && line.starts_with(input.bytes()) {
            socket.read(&mut input, BufferSize::Small).await.ok().filter(|count| *count > 0)?;
        }
        Some(input.bytes().starts_with(line))
    };
    // In a new task, which is smaller than this one.
    match until_or_shed(Tick::after(service.config().header_timeout), greeting).await {
        Ok(Some(true)) => spawn(h2::serve(front, socket, peer, input)),
        Ok(Some(false)) => spawn(h1::serve(front, socket, peer, Some(input))),
        _ => {}
    }
}
