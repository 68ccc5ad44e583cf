//! The session and HPACK under the fuzzer. The `h2` crate is the second opinion.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::io;
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::frame::{self, PREFACE, flag, kind};
use super::hpack::Decoder;
use super::session::{Phase, Session, Workspace};
use super::stream::Ending;
use super::upload::CONNECTION_WINDOW_BYTES;
use crate::fuzzing::Target;
use crate::runtime::Tick;

/// RFC 7541 appendices C.3 and C.4: three requests that share a table, plain and then in the Huffman code.
const BLOCKS: [&[u8]; 6] = [
    b"\x82\x86\x84\x41\x0fwww.example.com",
    b"\x82\x86\x84\xbe\x58\x08no-cache",
    b"\x82\x87\x85\xbf\x40\x0acustom-key\x0ccustom-value",
    b"\x3f\x61\x82\x86\x84\x41\x8c\xf1\xe3\xc2\xe5\xf2\x3a\x6b\xa0\xab\x90\xf4\xff",
    b"\x82\x86\x84\xbe\x58\x86\xa8\xeb\x10\x64\x9c\xbf",
    b"\x82\x87\x85\xbf\x40\x88\x25\xa8\x49\xe9\x5b\xa9\x7d\x7f\x89\x25\xa8\x49\xe9\x5b\xb8\xe8\xb4\xbf",
];

/// A connection does the same however its bytes are cut, and keeps to its windows.
pub const FRAMES: Target = Target {
    name: "frames",
    run: |input| assert_eq!(play(input, usize::MAX), play(input, 1 + input.len() % 23)),
    seeds: || {
        let frames = [
            framed(kind::SETTINGS, 0, 0, b"\0\x04\0\0\0\x64\0\x01\0\0\0\0"),
            framed(kind::HEADERS, 5, 1, BLOCKS[0]),
            framed(kind::WINDOW_UPDATE, 0, 1, &[0, 0, 0x40, 0]),
            framed(kind::HEADERS, flag::PADDED | flag::PRIORITY, 3, b"\x01\0\0\0\0\x10\x83\x86\0"),
            framed(kind::CONTINUATION, 4, 3, b"\x84\xbe\x5c\x013"),
            framed(kind::DATA, 0, 3, b"abc"),
            framed(kind::PRIORITY_UPDATE, 0, 0, b"\0\0\0\x05u=1, i"),
            framed(kind::HEADERS, 5, 3, b"\0\x03sum\x011"),
            framed(kind::HEADERS, 4, 5, b"\x82\x86\x84\xbf"),
            framed(kind::DATA, flag::PADDED | 1, 5, b"\x02a\0\0"),
            framed(kind::PING, 0, 0, b"12345678"),
            framed(kind::RESET, 0, 1, &[0, 0, 0, 8]),
            framed(kind::GO_AWAY, 0, 0, &[0; 8]),
        ];
        vec![frames.concat()]
    },
};

/// Every block that `h2` takes, ours reads alike. The input is blocks, each after a byte with its length.
pub const HPACK: Target = Target {
    name: "hpack",
    run: |mut input| {
        let next_block =
            || input.split_off_first().and_then(|length| input.split_off(..usize::from(*length)));
        compare_with_h2(std::iter::from_fn(next_block));
    },
    seeds: || vec![BLOCKS.map(|block| [&[block.len() as u8], block].concat()).concat()],
};

fn framed(kind: u8, flags: u8, stream: u32, payload: &[u8]) -> Vec<u8> {
    [&frame::header(payload.len(), kind, flags, stream), payload].concat()
}

/// Returns the requests, and the phase at the end.
fn play(input: &[u8], step: usize) -> (Vec<(u32, Vec<u8>)>, Phase) {
    let mut session = Session::new(Tick(0));
    let mut workspace = Workspace::default();
    let mut requests = Vec::new();
    let mut unread = Vec::new();
    for piece in [PREFACE, input].concat().chunks(step) {
        unread.extend_from_slice(piece);
        let mut rest = &unread[..];
        while let Some(opened) = session.receive(&mut rest, &mut workspace) {
            let request = opened.refusal.is_none().then(|| workspace.assembly.request());
            for field in request.iter().flat_map(|request| request.fields().iter()) {
                assert!(crate::http::is_token(field.spelling));
                assert!(!field.value.iter().any(|byte| b"\r\n\0".contains(byte)));
            }
            requests.push((opened.stream, request.map(|request| request.bytes.to_vec()).unwrap_or_default()));
            let stream = session.sender.streams.get(opened.stream).expect("it has just opened");
            stream.backlog.push(vec![0; 1 + 300 * (opened.stream as usize % 7)].into());
            // Some stay attended, so that their uploads are held.
            match opened.stream % 3 {
                0 => session.sender.end(opened.stream, Ending::Trailers(b"\0\x01a\x01b"[..].into())),
                _ => session.sender.leave(opened.stream, Ending::Plain),
            }
            session.fill(usize::MAX);
        }
        unread = rest.to_vec();
    }
    let phase = session.phase();
    session.warn();
    session.fill(usize::MAX);
    (0..3).for_each(|_| session.sender.pass_time(Duration::from_secs(40), u64::MAX, Duration::from_secs(1)));
    let sender = &mut session.sender;
    let uploads = sender.streams.0.iter().filter_map(|stream| stream.upload.as_ref());
    assert!(uploads.map(|upload| upload.held_bytes).sum::<usize>() <= CONNECTION_WINDOW_BYTES as usize);
    assert!(sender.window_bytes >= 0 && !sender.has_streams_to_watch(), "a stream waits for ever");
    (requests, phase)
}

/// One end of a connection in memory.
#[derive(Clone, Default)]
struct Pipe {
    incoming: Rc<RefCell<VecDeque<u8>>>,
    outgoing: Rc<RefCell<Vec<u8>>>,
}

impl AsyncRead for Pipe {
    fn poll_read(
        self: Pin<&mut Self>,
        _: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let count = io::Read::read(&mut *self.incoming.borrow_mut(), buffer.initialize_unfilled())?;
        buffer.advance(count);
        if count == 0 { Poll::Pending } else { Poll::Ready(Ok(())) }
    }
}

impl AsyncWrite for Pipe {
    fn poll_write(self: Pin<&mut Self>, _: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Poll::Ready(io::Write::write(&mut *self.outgoing.borrow_mut(), bytes))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}

fn at_once<F: Future>(future: F) -> Option<F::Output> {
    match pin!(future).poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(output) => Some(output),
        Poll::Pending => None,
    }
}

/// Returns how many blocks `h2` took.
fn compare_with_h2<'a>(blocks: impl Iterator<Item = &'a [u8]>) -> usize {
    let pipe = Pipe::default();
    pipe.incoming.borrow_mut().extend([PREFACE, &framed(kind::SETTINGS, 0, 0, &[])].concat());
    let mut other = at_once(h2::server::handshake(pipe.clone())).and_then(Result::ok).expect("a handshake");
    let mut decoder = Decoder::default();
    let mut taken = 0;
    for (stream, block) in (1..).step_by(2).zip(blocks) {
        pipe.incoming.borrow_mut().extend(framed(
            kind::HEADERS,
            flag::END_HEADERS | flag::END_STREAM,
            stream,
            block,
        ));
        let mut own = Vec::new();
        let add = |item: crate::http::assembly::Item<'_>| {
            own.push((item.text[..item.name_bytes].to_vec(), item.value().to_vec()))
        };
        let result = decoder.decode(block, &mut Vec::new(), add);
        let Some(Some(Ok((request, _)))) = at_once(other.accept()) else { break };
        assert_eq!(result, Ok(()));
        own.retain(|(name, _)| !name.starts_with(b":"));
        let fields = request.headers().iter();
        let mut theirs: Vec<_> =
            fields.map(|(name, value)| (name.as_str().into(), value.as_bytes().into())).collect();
        own.sort();
        theirs.sort();
        assert_eq!(own, theirs);
        taken += 1;
    }
    taken
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::super::frame::Frame;
    use super::super::hpack::encoder;
    use super::*;

    type Fields = Vec<(String, Vec<u8>)>;

    /// Few names and often the same values, so that the table is used, and long values, so that it turns over.
    fn fields() -> impl Strategy<Value = Fields> {
        let name =
            prop_oneof!["x-[a-c]{1,2}", Just("accept".into()), Just("etag".into()), "x[a-z0-9]{120,140}"];
        let value = prop_oneof![
            prop::collection::vec(b'a'..=b'b', 0..2),
            prop::collection::vec(prop_oneof![b'!'..=b'~', 0x80..=0xff_u8], 0..700),
        ];
        prop::collection::vec((name, value), 0..7)
    }

    #[test]
    fn the_seeds_are_taken_whole() {
        assert_eq!(compare_with_h2(BLOCKS.into_iter()), BLOCKS.len());
        let (requests, phase) = play(&(FRAMES.seeds)()[0], usize::MAX);
        assert_eq!((requests.len(), phase), (3, Phase::Open));
    }

    proptest! {
        #[test]
        fn what_h2_encodes_is_decoded(requests in prop::collection::vec(fields(), 1..12)) {
            let pipe = Pipe::default();
            let (mut client, mut connection) = at_once(h2::client::handshake(pipe.clone())).unwrap().unwrap();
            let mut answers = Vec::new();
            for fields in &requests {
                let request = fields.iter().fold(http::Request::get("https://a/"), |request, (name, value)| {
                    request.header(name, &value[..])
                });
                answers.push(client.send_request(request.body(()).unwrap(), true).unwrap());
                at_once(&mut connection);
            }
            let sent = pipe.outgoing.take();
            let mut rest = &sent[PREFACE.len()..];
            let frames = std::iter::from_fn(|| Frame::take(&mut rest).unwrap());
            let blocks = frames.filter(|frame| frame.kind == kind::HEADERS).map(|frame| frame.payload);
            prop_assert_eq!(compare_with_h2(blocks), requests.len());
        }

        #[test]
        fn what_is_encoded_h2_decodes(status in 200..600_u16, fields in fields()) {
            let pipe = Pipe::default();
            let (mut client, mut connection) = at_once(h2::client::handshake(pipe.clone())).unwrap().unwrap();
            let (answer, _) = client.send_request(http::Request::get("https://a/").body(()).unwrap(), true).unwrap();
            at_once(&mut connection);
            let mut block = vec![encoder::EMPTY_TABLE];
            encoder::status(&mut block, status);
            encoder::field(&mut block, b"Keep-Alive", b"1");
            fields.iter().for_each(|(name, value)| encoder::field(&mut block, name.to_uppercase().as_bytes(), value));
            pipe.incoming.borrow_mut().extend([framed(kind::SETTINGS, 0, 0, &[]), framed(kind::HEADERS, 5, 1, &block)].concat());
            at_once(&mut connection);
            let response = at_once(answer).unwrap().unwrap();
            prop_assert_eq!((response.status().as_u16(), response.headers().len()), (status, fields.len()));
            for (name, value) in &fields {
                prop_assert!(response.headers().get_all(name).iter().any(|found| found.as_bytes() == value));
            }
        }
    }
}
