//! An origin that hands each request to the test, and answers only as the test says.

use std::io::{BufReader, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::Mutex;
use std::sync::mpsc::{Receiver, Sender, channel};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use super::{Message, PATIENCE};

pub struct Origin {
    pub address: SocketAddr,
    listener: TcpListener,
    exchanges: Mutex<Receiver<Exchange>>,
}

impl Origin {
    pub fn start(address: &str) -> Self {
        Self::serve(TcpListener::bind(address).unwrap())
    }

    pub fn serve(listener: TcpListener) -> Self {
        // Some scenarios hold hundreds of connections, and many run at once.
        let limit = getrlimit(Resource::Nofile);
        setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit }).unwrap();
        let (sender, exchanges) = channel();
        let accepting = listener.try_clone().unwrap();
        std::thread::spawn(move || {
            for (connection, stream) in accepting.incoming().map_while(Result::ok).enumerate() {
                stream.set_nodelay(true).unwrap();
                stream.set_write_timeout(Some(PATIENCE)).unwrap();
                await_request(BufReader::new(stream), connection, sender.clone());
            }
        });
        Self { address: listener.local_addr().unwrap(), listener, exchanges: Mutex::new(exchanges) }
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    /// The next request, of which only the head has been read.
    #[track_caller]
    pub fn next(&self) -> Exchange {
        self.exchanges.lock().unwrap().recv_timeout(PATIENCE).expect("a request at the origin")
    }

    #[track_caller]
    pub fn has_no_request(&self) {
        assert_eq!(self.exchanges.lock().unwrap().try_recv().ok().map(|extra| extra.request.line), None);
    }

    /// Answers every request with `respond`, each on its own thread, for as long as `script` runs.
    pub fn answering<T: Send>(
        &self,
        respond: impl Fn(Exchange) + Sync,
        script: impl FnOnce() -> T + Send,
    ) -> T {
        std::thread::scope(|scope| {
            let (script, exchanges) = (scope.spawn(script), self.exchanges.lock().unwrap());
            while !script.is_finished() {
                if let Ok(exchange) = exchanges.recv_timeout(PATIENCE / 3000) {
                    scope.spawn(|| respond(exchange));
                }
            }
            script.join().unwrap()
        })
    }
}

impl Drop for Origin {
    fn drop(&mut self) {
        let _ = rustix::net::shutdown(&self.listener, rustix::net::Shutdown::Read);
    }
}

fn await_request(mut input: BufReader<TcpStream>, connection: usize, sender: Sender<Exchange>) {
    std::thread::spawn(move || {
        input.get_ref().set_read_timeout(None).unwrap();
        if let Ok(request) = Message::read_head(&mut input) {
            input.get_ref().set_read_timeout(Some(PATIENCE)).unwrap();
            let _ = sender.clone().send(Exchange { request, connection, input, sender });
        }
    });
}

/// One request at the origin. Dropping it closes the connection.
pub struct Exchange {
    pub request: Message,
    /// Counts the origin's connections from zero.
    pub connection: usize,
    input: BufReader<TcpStream>,
    sender: Sender<Exchange>,
}

impl Exchange {
    pub fn read_body(&mut self) -> std::io::Result<Message> {
        self.request.read_body(&mut self.input)?;
        Ok(self.request.clone())
    }

    pub fn read(&mut self, length: usize) -> Vec<u8> {
        let mut bytes = vec![0; length];
        self.input.read_exact(&mut bytes).unwrap();
        bytes
    }

    /// How long a write may wait.
    pub fn set_patience(&mut self, patience: std::time::Duration) {
        self.input.get_ref().set_write_timeout(Some(patience)).unwrap();
    }

    /// Returns false if the cache has hung up.
    pub fn try_write(&mut self, bytes: impl AsRef<[u8]>) -> bool {
        self.input.get_mut().write_all(bytes.as_ref()).is_ok()
    }

    /// The cache may hang up first, as it does on a bad response. The client's side shows that.
    pub fn write(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self {
        self.try_write(bytes);
        self
    }

    fn compose(head: &str) -> String {
        let (status, fields) = head.split_once('\n').unwrap_or((head, ""));
        let fields: String =
            fields.lines().filter(|line| !line.is_empty()).flat_map(|line| [line, "\r\n"]).collect();
        format!("HTTP/1.1 {status} Scripted\r\n{fields}\r\n")
    }

    /// Sends a status and field lines, and no framing but what they say.
    pub fn head(&mut self, head: &str) -> &mut Self {
        self.write(Self::compose(head))
    }

    pub fn chunked_head(&mut self, head: &str) -> &mut Self {
        self.head(&format!("{head}\nTransfer-Encoding: chunked"))
    }

    pub fn chunk(&mut self, data: impl AsRef<[u8]>) -> &mut Self {
        let data = data.as_ref();
        self.write([format!("{:x}\r\n", data.len()).as_bytes(), data, b"\r\n"].concat())
    }

    /// Sends a whole response, and keeps the connection.
    pub fn reply(mut self, head: &str, body: impl AsRef<[u8]>) {
        let has_body = !head.starts_with("204") && !head.starts_with("304");
        let length =
            if has_body { format!("\nContent-Length: {}", body.as_ref().len()) } else { String::new() };
        let body = if self.request.line.starts_with("HEAD ") { &[] } else { body.as_ref() };
        self.write([Self::compose(&format!("{head}{length}")).as_bytes(), body].concat());
        self.keep();
    }

    /// Waits for another request on this connection.
    pub fn keep(self) {
        await_request(self.input, self.connection, self.sender);
    }

    /// Waits until the cache has closed this connection.
    pub fn sees_close(mut self) {
        let result = self.input.read_to_end(&mut Vec::new());
        assert!(
            result.is_ok() || result.is_err_and(|error| error.kind() == std::io::ErrorKind::ConnectionReset)
        );
    }

    pub fn reset(self) {
        rustix::net::sockopt::set_socket_linger(self.input.get_ref(), Some(std::time::Duration::ZERO))
            .unwrap();
    }

    pub fn close_write(&mut self) -> &mut Self {
        self.input.get_ref().shutdown(Shutdown::Write).unwrap();
        self
    }
}
