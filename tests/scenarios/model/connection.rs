//! A client's connection, which reports failures where the harness's would panic, and which can read slowly.

use std::io::{self, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use socket2::SockRef;

use crate::harness::{Client, Dice, Message, PATIENCE};

const SLOW_BUFFER_BYTES: usize = 64 << 10;

/// A response that did not come whole.
pub struct Break {
    pub error: io::Error,
    /// As far as it came, if its head did.
    pub response: Option<Box<Message>>,
}

impl From<io::Error> for Break {
    fn from(error: io::Error) -> Self {
        Self { error, response: None }
    }
}

struct Paced {
    stream: TcpStream,
    /// Chooses a slow client's pauses.
    pauses: Option<Dice>,
}

impl Read for Paced {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let Some(dice) = &mut self.pauses else { return self.stream.read(buffer) };
        std::thread::sleep(Duration::from_millis(if dice.below(60) == 0 { 150 } else { 2 }));
        let length = buffer.len().min(SLOW_BUFFER_BYTES);
        self.stream.read(&mut buffer[..length])
    }
}

pub struct Connection(BufReader<Paced>);

impl Connection {
    pub fn open(address: SocketAddr, pauses: Option<Dice>) -> io::Result<Self> {
        let stream = TcpStream::connect(address)?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(PATIENCE))?;
        if pauses.is_some() {
            // Or the kernel would read ahead for it.
            SockRef::from(&stream).set_recv_buffer_size(SLOW_BUFFER_BYTES)?;
        }
        Ok(Self(BufReader::new(Paced { stream, pauses })))
    }

    fn send(&mut self, request: &str) -> io::Result<()> {
        self.0.get_mut().stream.write_all(Client::compose(request).as_bytes())
    }

    pub fn ask(&mut self, request: &str) -> Result<Message, Break> {
        self.send(request)?;
        let mut response = Message::read_head(&mut self.0)?;
        if response.status() != 204
            && let Err(error) = response.read_body(&mut self.0)
        {
            return Err(Break { error, response: Some(response.into()) });
        }
        Ok(response)
    }

    /// Leaves at once, while it waits, or within the body; with a close or with a reset.
    pub fn ask_and_leave(mut self, request: &str, dice: &mut Dice) -> io::Result<()> {
        self.send(request)?;
        match dice.below(4) {
            0 => {}
            1 => std::thread::sleep(Duration::from_millis(dice.below(15) as u64)),
            _ => {
                // Others judge the responses, and whether they may break.
                if let Some(hang) = self.read_part(dice).err().filter(is_hang) {
                    return Err(hang);
                }
            }
        }
        SockRef::from(&self.0.get_ref().stream).set_linger((dice.below(2) == 0).then_some(Duration::ZERO))
    }

    fn read_part(&mut self, dice: &mut Dice) -> io::Result<u64> {
        let head = Message::read_head(&mut self.0)?;
        let length = head.field("Content-Length").map_or(0, |text| text.parse().unwrap());
        io::copy(&mut self.0.by_ref().take(dice.below(length + 1) as u64), &mut io::sink())
    }
}

pub fn is_hang(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::WouldBlock | io::ErrorKind::TimedOut)
}
