//! One connection to the admin port.

use std::time::Duration;

use super::{Reply, View, respond};
use crate::http::{self, Framing, Method, RequestCopy, RequestHead, write};
use crate::runtime::{BufferSize, Incoming, Input, Output, Socket, Tick, until, until_or_shed};

const BODY_LIMIT_BYTES: usize = 64 * 1024;
/// For a whole request, and for a response to leave.
const PATIENCE: Duration = Duration::from_secs(10);
const LAST_REQUEST_GRACE: Duration = Duration::from_millis(100);
const IDLE_LIMIT: Duration = Duration::from_secs(120);

/// `look` also says whether the server is stopping.
pub async fn serve(socket: Socket, look: impl Fn() -> (View, bool)) {
    let mut input = Input::default();
    loop {
        if input.is_empty() {
            let deadline = Tick::after(if look().1 { LAST_REQUEST_GRACE } else { IDLE_LIMIT });
            let waited = until_or_shed(deadline, socket.read(&mut input, BufferSize::Small)).await;
            if !matches!(waited.unwrap_or_else(|_| socket.read_now(&mut input, BufferSize::Small)), Ok(1..)) {
                return;
            }
        }
        let (reply, method, persists) = match until(Tick::after(PATIENCE), read(&socket, &mut input)).await {
            Ok(Ok((request, body))) => {
                let (request, (view, is_stopping)) = (request.view(), look());
                (
                    respond(&view, request, &body).await,
                    request.head.method,
                    request.head.keep_alive && !is_stopping,
                )
            }
            Ok(Err(reply)) => (reply, Method::Get, false),
            Err(_) => (Reply::text(408, "the request took too long to arrive"), Method::Get, false),
        };
        if socket.flush(&mut frame(&reply, method, persists), PATIENCE).await.is_err() || !persists {
            return;
        }
    }
}

async fn read(socket: &Socket, input: &mut Input) -> Result<(RequestCopy, Vec<u8>), Reply> {
    let (mut head, mut parsed_bytes) = (RequestHead::default(), 0);
    let request = loop {
        if http::is_worth_parsing(input.bytes(), parsed_bytes)
            && let Some(length) =
                head.parse(input.bytes()).map_err(|error| Reply::text(error.status(), error))?
        {
            break RequestCopy::of(head.over(input.take(length)));
        }
        parsed_bytes = input.bytes().len();
        if !matches!(socket.read(input, BufferSize::Small).await, Ok(1..)) {
            return Err(Reply::text(400, "the request ended early"));
        }
    };
    if head.expects_continue && head.framing != Framing::EMPTY {
        let mut output = Output::default();
        output.buffer().extend_from_slice(b"HTTP/1.1 100 Continue\r\n\r\n");
        socket.send_now(&mut output);
    }
    let (mut incoming, mut body) = (Incoming::new(std::mem::take(input), head.framing), Vec::new());
    while !incoming.is_last() {
        incoming.fill(socket).await.map_err(|error| Reply::text(400, error))?;
        body.extend_from_slice(incoming.data());
        incoming.consume();
        if body.len() > BODY_LIMIT_BYTES {
            return Err(Reply::text(413, "a body may have at most 64 KiB"));
        }
    }
    *input = incoming.take_rest();
    Ok((request, body))
}

fn frame(reply: &Reply, method: Method, persists: bool) -> Output {
    let mut output = Output::default();
    let out = output.buffer();
    write::own_status_line(out, reply.status);
    write::field(out, b"Content-Type", reply.content_type.as_bytes());
    write::number_field(out, b"Content-Length", reply.body.len() as u64);
    write::field(out, b"Connection", if persists { b"keep-alive" } else { b"close" });
    write::display(
        out,
        format_args!("Cache-Control: no-store\r\nX-Content-Type-Options: nosniff\r\n{}\r\n", reply.fields),
    );
    out.extend_from_slice(if method == Method::Head { b"" } else { reply.body.as_bytes() });
    output
}
