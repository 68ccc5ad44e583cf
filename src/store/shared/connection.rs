//! One connection to memcached or Redis.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use super::protocol::{self, Command, Reply};
use super::tls::Tls;
use super::{envelope, slots};
use crate::config::socache::Protocol;
use crate::runtime::{BufferSize, Input, Output, Socket, Tick, until};

/// The kind of error that a Redis gives which is not the primary.
pub(super) const DEMOTED: io::ErrorKind = io::ErrorKind::ReadOnlyFilesystem;

/// Bounds a list, as a value has a bound of its own.
const LIST_LIMIT_BYTES: usize = 2 << 20;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Peer {
    /// It must not be a replica.
    Primary,
    /// A replica sends us to its primary.
    ClusterMember,
    Sentinel,
}

/// How to speak to a server.
#[derive(Clone)]
pub(super) struct Settings {
    pub(super) protocol: Protocol,
    pub(super) peer: Peer,
    pub(super) tls: Option<Tls>,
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
        let socket = connect(address, settings).await?;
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
        let questions: &[_] = match settings.peer {
            Peer::Sentinel => &[Command::Words(&["PING"])],
            _ => &[Command::Role, Command::Words(&["INFO", "server"])],
        };
        let commands: Vec<_> = login.into_iter().chain(questions.iter().copied()).collect();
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
        let name = if settings.peer == Peer::ClusterMember { slots::name } else { envelope::name };
        let mut output = Output::default();
        commands.iter().for_each(|command| command.write(settings.protocol, name, output.buffer()));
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
            if received.starts_with(b"*") && received.len() > LIST_LIMIT_BYTES {
                return Err(io::Error::other("its reply is too long"));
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

async fn connect(address: SocketAddr, settings: &Settings) -> io::Result<Socket> {
    let plain = || until(Tick::after(settings.timeout), Socket::connect(address));
    let Some(tls) = &settings.tls else { return plain().await? };
    let mut refusal = io::ErrorKind::InvalidData.into();
    for session in tls.sessions() {
        let mut socket = plain().await??;
        // TLS 1.2 takes two round trips.
        match until(Tick::after(2 * settings.timeout), socket.connect_tls(session?)).await? {
            Err(error) if error.kind() == io::ErrorKind::InvalidData => refusal = error,
            outcome => return outcome.map(|()| socket),
        }
    }
    Err(refusal)
}

/// Fails if the reply shows that the server cannot be used, rather than that one command has failed.
fn check(command: Command<'_>, reply: &Reply, settings: &Settings) -> io::Result<()> {
    let demoted = || Err(io::Error::new(DEMOTED, "it is a replica"));
    match (command, reply) {
        _ if settings.protocol == Protocol::Memcache => Ok(()),
        (Command::Role, Reply::Value(text))
            if settings.peer == Peer::Primary && protocol::is_replica(text) =>
        {
            demoted()
        }
        (_, Reply::Refused(words)) if words.starts_with("READONLY") => demoted(),
        _ if settings.peer == Peer::ClusterMember && protocol::is_redirect(reply) => Ok(()),
        // Sentinels often have no password, though their primary has.
        (Command::Words(["AUTH", ..]), _) if settings.peer == Peer::Sentinel => Ok(()),
        // A server that is full still answers lookups.
        (Command::Put(..) | Command::Add(..) | Command::Remove(_), _) => Ok(()),
        (_, Reply::Refused(words)) => Err(io::Error::other(format!("it answered \"{words}\""))),
        _ => Ok(()),
    }
}
