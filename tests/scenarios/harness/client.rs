//! One connection to the cache.

use std::collections::VecDeque;
use std::io::{self, BufReader, Read, Write};
use std::net::{Ipv4Addr, Shutdown, SocketAddr, TcpStream};

use super::queues::Queues;
use super::{Message, PATIENCE, eventually};

pub struct Client {
    input: BufReader<TcpStream>,
    /// For each request that awaits its response, whether it was a HEAD.
    heads: VecDeque<bool>,
}

impl Client {
    pub fn connect(address: SocketAddr) -> Self {
        Self::over(TcpStream::connect(address).unwrap())
    }

    /// From another address of the loopback network.
    pub fn connect_from(own: Ipv4Addr, address: SocketAddr) -> Self {
        let socket = socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::STREAM, None).unwrap();
        socket.bind(&SocketAddr::from((own, 0)).into()).unwrap();
        socket.connect(&address.into()).unwrap();
        Self::over(socket.into())
    }

    fn over(stream: TcpStream) -> Self {
        stream.set_nodelay(true).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.set_write_timeout(Some(PATIENCE)).unwrap();
        Self { input: BufReader::new(stream), heads: VecDeque::new() }
    }

    /// A head in full, from a method and a target followed by any field lines.
    pub fn compose(request: &str) -> String {
        let mut lines = request.lines().filter(|line| !line.is_empty());
        let first = lines.next().unwrap();
        let version = if first.contains(" HTTP/") { "" } else { " HTTP/1.1" };
        let host = if request.contains("\nHost:") { "" } else { "Host: site.test\r\n" };
        format!("{first}{version}\r\n{host}{}\r\n", lines.flat_map(|line| [line, "\r\n"]).collect::<String>())
    }

    pub fn send(&mut self, request: &str) -> &mut Self {
        self.heads.push_back(request.starts_with("HEAD "));
        self.write(Self::compose(request))
    }

    pub fn write(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self {
        self.input.get_mut().write_all(bytes.as_ref()).unwrap();
        self
    }

    pub fn stream(&self) -> TcpStream {
        self.input.get_ref().try_clone().unwrap()
    }

    pub fn close_write(&mut self) -> &mut Self {
        self.input.get_ref().shutdown(Shutdown::Write).unwrap();
        self
    }

    #[track_caller]
    pub fn head(&mut self) -> Message {
        Message::read_head(&mut self.input).expect("a response head")
    }

    /// Reads until `response` has at least `length` bytes of body.
    #[track_caller]
    pub fn read_body_to(&mut self, response: &mut Message, length: usize) {
        while response.is_chunked() && response.body.len() < length {
            assert!(response.read_chunk(&mut self.input).unwrap(), "the body ended early");
        }
        response.read_up_to(length.max(response.body.len()), &mut self.input).unwrap();
    }

    fn try_finish(&mut self, mut response: Message) -> io::Result<Message> {
        let is_final = response.status() >= 200;
        if is_final && !self.heads.pop_front().unwrap_or(false) && !matches!(response.status(), 204 | 304) {
            response.read_body(&mut self.input)?;
        }
        Ok(response)
    }

    #[track_caller]
    pub fn finish(&mut self, response: Message) -> Message {
        self.try_finish(response).expect("a complete body")
    }

    #[track_caller]
    pub fn response(&mut self) -> Message {
        let head = self.head();
        self.finish(head)
    }

    /// Asserts that the rest of `response` never comes, and that the client can tell.
    #[track_caller]
    pub fn sees_break(&mut self, response: Message) {
        let kind = self.try_finish(response).expect_err("a broken body looked whole").kind();
        assert!(matches!(kind, io::ErrorKind::UnexpectedEof | io::ErrorKind::ConnectionReset), "{kind}");
    }

    #[track_caller]
    pub fn read(&mut self, length: usize) -> Vec<u8> {
        let mut bytes = vec![0; length];
        self.input.read_exact(&mut bytes).unwrap();
        bytes
    }

    #[track_caller]
    pub fn sees_close(&mut self) {
        assert_eq!(self.input.read(&mut [0]).expect("an orderly close"), 0, "more bytes came");
    }

    /// A barrier: returns when the kernel holds none of what this client has sent.
    pub fn wait_until_read(&self) {
        let stream = self.input.get_ref();
        let [own, server] = [stream.local_addr(), stream.peer_addr()].map(Result::unwrap);
        eventually("the server read the request", || {
            Queues::of(own, server).is_some_and(|queues| queues.unacknowledged_bytes == 0)
                && Queues::of(server, own).is_some_and(|queues| queues.unread_bytes == 0)
        });
    }
}
