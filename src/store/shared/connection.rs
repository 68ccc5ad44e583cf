//! One connection to memcached or Redis.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use super::protocol::{self, Command, Reply};
use crate::config::socache::Protocol;
use crate::runtime::{BufferSize, Input, Output, Socket, Tick, until};

/// The kind of error that a Redis gives which is not the primary.
pub(super) const DEMOTED: io::ErrorKind = io::ErrorKind::ReadOnlyFilesystem;

/// How to speak to a server.
#[derive(Clone)]
pub(super) struct Settings {
    pub(super) protocol: Protocol,
    pub(super) credentials: Vec<String>,
    pub(super) timeout: Duration,
    pub(super) idle_limit: Duration,
}

pub(super) struct Connection {
    socket: Socket,
    /// What tells the Redis process from every other.
    pub(super) run_id: Arc<[u8]>,
}

impl Connection {
    pub(super) async fn open(address: SocketAddr, settings: &Settings) -> io::Result<Self> {
        let socket = until(Tick::after(settings.timeout), Socket::connect(address)).await??;
        let mut connection = Self { socket, run_id: Arc::default() };
        if settings.protocol == Protocol::Redis {
            connection.greet(settings).await?;
        }
        Ok(connection)
    }

    pub(super) fn is_quiet(&self) -> bool {
        self.socket.is_quiet()
    }

    /// By itself, because Redis takes only short commands before the login.
    async fn greet(&mut self, settings: &Settings) -> io::Result<()> {
        let mut login = vec!["AUTH"];
        login.extend(settings.credentials.iter().map(String::as_str));
        let login = (login.len() > 1).then_some(Command::Words(&login));
        let commands: Vec<_> =
            login.into_iter().chain([Command::Role, Command::Words(&["INFO", "server"])]).collect();
        if let Some(Reply::Value(text)) = self.exchange(&commands, settings).await?.last() {
            self.run_id = protocol::field(text, "run_id").unwrap_or_default().into();
        }
        Ok(())
    }

    /// After an error, the connection is of no more use.
    pub(super) async fn exchange(
        &self,
        commands: &[Command<'_>],
        settings: &Settings,
    ) -> io::Result<Vec<Reply>> {
        let mut output = Output::default();
        commands.iter().for_each(|command| command.write(settings.protocol, output.buffer()));
        self.socket.flush(&mut output, settings.timeout).await?;
        let mut replies = Vec::new();
        let mut received = Vec::new();
        for command in commands {
            let reply = self.read_reply(&mut received, settings).await?;
            check(*command, &reply, settings)?;
            replies.push(reply);
        }
        if received.is_empty() {
            Ok(replies)
        } else {
            Err(io::Error::other("it sent more than was asked for"))
        }
    }

    async fn read_reply(&self, received: &mut Vec<u8>, settings: &Settings) -> io::Result<Reply> {
        loop {
            if let Some((reply, length)) =
                protocol::parse(settings.protocol, received).map_err(io::Error::other)?
            {
                received.drain(..length);
                return Ok(reply);
            }
            let mut input = Input::default();
            let read = self.socket.read(&mut input, BufferSize::Large);
            if until(Tick::after(settings.timeout), read).await?? == 0 {
                return Err(io::Error::other("it closed the connection"));
            }
            received.extend_from_slice(input.bytes());
        }
    }
}

/// Fails if the reply shows that the server cannot be used, rather than that one command has failed.
fn check(command: Command<'_>, reply: &Reply, settings: &Settings) -> io::Result<()> {
    let demoted = || Err(io::Error::new(DEMOTED, "it is a replica"));
    match (command, reply) {
        _ if settings.protocol == Protocol::Memcache => Ok(()),
        (Command::Role, Reply::Value(text)) if protocol::is_replica(text) => demoted(),
        (_, Reply::Refused(words)) if words.starts_with("READONLY") => demoted(),
        // A server that is full still answers lookups.
        (Command::Put(..) | Command::Add(..) | Command::Remove(_), _) => Ok(()),
        (_, Reply::Refused(words)) => Err(io::Error::other(format!("it answered \"{words}\""))),
        _ => Ok(()),
    }
}
