//! The floor for the benchmark: quickhit's sockets and event loop with no HTTP and no cache. It
//! answers each empty line with the same response.
//!
//! Usage: `responder PORT`. The first request of a connection, `GET /BYTES/...`, sets the body's size.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use bytes::Bytes;
use quickhit::runtime::{
    BufferSize, Driver, Input, IoChoice, Listener, Output, Socket, bind_group, run_worker, spawn,
};

const COPY_LIMIT_BYTES: usize = 16 * 1024;
const LARGEST_BODY_BYTES: usize = 1024 * 1024;

fn main() -> io::Result<()> {
    let port = std::env::args().nth(1).and_then(|port| port.parse().ok());
    let address =
        SocketAddr::from((Ipv4Addr::LOCALHOST, port.ok_or(io::Error::other("usage: responder PORT"))?));
    let listener = bind_group(address, 1)?.1.remove(0);
    let filling = Bytes::from(vec![b'x'; LARGEST_BODY_BYTES]);
    run_worker(Driver::select(IoChoice::Auto)?.0, async {
        let listener = Listener::new(listener)?;
        loop {
            listener.ready().await?;
            while let Some((socket, _)) = listener.accept()? {
                let filling = filling.clone();
                spawn(async move { drop(respond(socket, filling).await) });
            }
        }
    })?
}

async fn respond(socket: Socket, filling: Bytes) -> io::Result<()> {
    let (mut input, mut output) = (Input::default(), Output::default());
    let (ending, mut response) = (memchr::memmem::Finder::new("\r\n\r\n"), None);
    while socket.read(&mut input, BufferSize::Small).await? > 0 {
        while let Some(end) = ending.find(input.bytes()) {
            let request = input.take(end + 4);
            let (head, body) = response.get_or_insert_with(|| {
                let size = request.split(|&byte| byte == b'/').nth(1).and_then(quickhit::http::parse_decimal);
                let body = filling.slice(..filling.len().min(size.unwrap_or(0) as usize));
                (format!("HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n", body.len()), body)
            });
            output.buffer().extend_from_slice(head.as_bytes());
            if body.len() <= COPY_LIMIT_BYTES {
                output.buffer().extend_from_slice(body);
            } else {
                output.share(body.clone());
            }
        }
        input.release_if_empty();
        socket.flush(&mut output, Duration::from_secs(60)).await?;
    }
    Ok(())
}
