//! `quickhit demo`: the cache in front of a small origin that is slow on purpose.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread;
use std::time::Duration;

use crate::http::{Method, RequestHead};
use crate::server::Server;

const DELAY: Duration = Duration::from_secs(1);
const ORIGIN_THREADS: usize = 32;
const STREAM_LINES: u32 = 10;

/// Returns its URL.
pub(super) fn start_origin() -> io::Result<String> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
    let requests = Arc::new(AtomicU64::new(0));
    for _ in 0..ORIGIN_THREADS {
        let (listener, requests) = (listener.try_clone()?, Arc::clone(&requests));
        thread::Builder::new().name("demo-origin".into()).spawn(move || {
            for stream in listener.incoming().flatten() {
                // An error here means that the cache has hung up, which ends only this request.
                let _ = respond(stream, requests.fetch_add(1, Ordering::Relaxed) + 1);
            }
        })?;
    }
    Ok(format!("http://{}", listener.local_addr()?))
}

pub(super) fn tour(server: &Server) -> String {
    let base = format!("http://{}", server.addresses[0]);
    format!(
        "
The origin behind it takes a second to answer. Try these, and watch Cache-Status:

  curl -i {base}/            slow once, then a hit for a minute
  curl -i {base}/news        stale after 3 seconds, refreshed in the background
  curl -i {base}/account     private, so always slow
  curl -N {base}/stream      run it in two terminals: both follow one fetch
  curl -i -X POST {base}/    invalidates the first page

Ctrl-C stops the demo."
    )
}

fn respond(mut stream: TcpStream, number: u64) -> io::Result<()> {
    stream.set_read_timeout(Some(5 * DELAY))?;
    let (mut head, mut bytes) = (RequestHead::default(), Vec::new());
    while head.parse(&bytes).map_err(io::Error::other)?.is_none() {
        let mut buffer = [0; 4096];
        match stream.read(&mut buffer)? {
            0 => return Ok(()),
            count => bytes.extend_from_slice(&buffer[..count]),
        }
    }
    let path = head.over(&bytes).target().path;
    let (status, control) = match path {
        b"/" | b"/stream" => ("200 OK", "max-age=60"),
        b"/news" => ("200 OK", "max-age=3, stale-while-revalidate=600"),
        b"/account" => ("200 OK", "private"),
        _ => ("404 Not Found", "no-store"),
    };
    thread::sleep(DELAY);
    let fields = "Content-Type: text/plain\r\nTransfer-Encoding: chunked\r\nConnection: close";
    stream
        .write_all(format!("HTTP/1.1 {status}\r\nCache-Control: {control}\r\n{fields}\r\n\r\n").as_bytes())?;
    if head.method == Method::Head {
        return Ok(());
    }
    let mut send = |text: String| stream.write_all(format!("{:x}\r\n{text}\r\n", text.len()).as_bytes());
    send(format!("This is response {number} from the origin.\n"))?;
    for line in (1..=STREAM_LINES).filter(|_| path == b"/stream") {
        thread::sleep(DELAY);
        send(format!("Line {line} of {STREAM_LINES}\n"))?;
    }
    send(String::new())
}
