//! One memcached or Redis server: each worker's connections to it, and whether it is bypassed.

use std::cell::RefCell;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI64, AtomicU32, AtomicU64};
use std::time::Duration;

use ahash::HashMap;
use parking_lot::Mutex;

use super::envelope;
use super::protocol::{self, Command, Reply};
use crate::config::Config;
use crate::config::socache::Protocol;
use crate::http::uri::OwnedSite;
use crate::runtime::resolver::Addresses;
use crate::runtime::{BufferSize, Input, Output, Socket, Tick, spawn, until};

const FAILURE_LIMIT: u32 = 3;
const WARNING_INTERVAL: Duration = Duration::from_secs(60);
const PROBE_INTERVAL: Duration = Duration::from_millis(500);
/// For each worker. Beyond it, a lookup is a miss.
const CONNECTION_LIMIT: usize = 128;
/// A whole exchange may take this many timeouts.
const TIMEOUTS_IN_ALL: u32 = 8;

#[derive(Default)]
struct Connections {
    /// Each with when it is to be closed.
    idle: Vec<(Socket, Tick)>,
    busy: usize,
}

thread_local! {
    /// By the server's number.
    static POOLS: RefCell<HashMap<u64, Connections>> = RefCell::default();
}

/// Closes this worker's connections that are due by `now`.
pub fn close_idle(now: Tick) {
    POOLS
        .with_borrow_mut(|pools| pools.values_mut().for_each(|pool| pool.idle.retain(|(_, due)| now < *due)));
}

/// True for one caller in each interval.
fn take_turn(due: &AtomicI64, interval: Duration) -> bool {
    due.fetch_update(Relaxed, Relaxed, |due| (due <= Tick::now().0).then(|| Tick::after(interval).0)).is_ok()
}

struct Busy(u64);

impl Drop for Busy {
    fn drop(&mut self) {
        POOLS.with_borrow_mut(|pools| pools.entry(self.0).or_default().busy -= 1);
    }
}

/// It is down, or too busy.
#[derive(Clone, Copy, Debug)]
pub(super) struct Unavailable;

pub struct Server {
    pub name: String,
    number: u64,
    pub(super) protocol: Protocol,
    addresses: Arc<Addresses>,
    /// The `AUTH` command.
    login: Option<Vec<u8>>,
    /// Of the Redis process that the newest connection reached. memcached has none, as it starts empty.
    run_id: Mutex<Vec<u8>>,
    pub(super) timeout: Duration,
    idle_limit: Duration,
    failures_in_a_row: AtomicU32,
    next_probe: AtomicI64,
    next_warning: AtomicI64,
}

impl Server {
    pub(super) fn new(
        protocol: Protocol,
        site: &OwnedSite,
        credentials: &[String],
        config: &Config,
    ) -> io::Result<Arc<Self>> {
        static COUNT: AtomicU64 = AtomicU64::new(0);
        let login = (!credentials.is_empty()).then(|| {
            let words = [&b"AUTH"[..]].into_iter().chain(credentials.iter().map(String::as_bytes));
            let mut login = Vec::new();
            protocol::write_array(&words.collect::<Vec<_>>(), &mut login);
            login
        });
        Ok(Arc::new(Self {
            name: format!("{protocol}:{}:{}", site.host.to_ascii_lowercase(), site.view().port()),
            number: COUNT.fetch_add(1, Relaxed),
            protocol,
            addresses: Addresses::watch(site, Some)?,
            login,
            run_id: Mutex::default(),
            timeout: config.shared_timeout,
            idle_limit: config.shared_idle_limit,
            failures_in_a_row: 0.into(),
            next_probe: 0.into(),
            next_warning: 0.into(),
        }))
    }

    pub fn is_up(&self) -> bool {
        self.failures_in_a_row.load(Relaxed) < FAILURE_LIMIT
    }

    pub(super) fn run_id(&self) -> Vec<u8> {
        self.run_id.lock().clone()
    }

    pub(super) async fn get(self: &Arc<Self>, key: &[u8]) -> Result<Option<Vec<u8>>, Unavailable> {
        Ok(self.get_all(&[key]).await?.pop().flatten())
    }

    pub(super) async fn get_all(
        self: &Arc<Self>,
        keys: &[impl AsRef<[u8]>],
    ) -> Result<Vec<Option<Vec<u8>>>, Unavailable> {
        let commands: Vec<_> = keys.iter().map(|key| Command::Get(key.as_ref())).collect();
        let open = |(reply, command): (Reply, &Command<'_>)| match reply {
            Reply::Value(sealed) => Ok(envelope::open(command.key(), sealed)),
            // Taken for an absence, it would read as the end of the purge log.
            Reply::Refused(_) => Err(Unavailable),
            _ => Ok(None),
        };
        self.run(&commands).await?.into_iter().zip(&commands).map(open).collect()
    }

    pub(super) fn fits(&self, key: &[u8], value_bytes: usize) -> bool {
        envelope::OVERHEAD_BYTES + key.len() + value_bytes <= protocol::value_limit_bytes(self.protocol)
    }

    pub(super) async fn put(
        self: &Arc<Self>,
        key: &[u8],
        value: &[u8],
        lifetime: Duration,
    ) -> Result<(), Unavailable> {
        self.fits(key, value.len()).then_some(()).ok_or(Unavailable)?;
        self.carry_out(Command::Put(key, value, Some(lifetime))).await
    }

    /// Fails unless the server has done it.
    pub(super) async fn carry_out(self: &Arc<Self>, command: Command<'_>) -> Result<(), Unavailable> {
        (self.run(&[command]).await? == [Reply::Done]).then_some(()).ok_or(Unavailable)
    }

    pub(super) async fn remove(self: &Arc<Self>, key: &[u8]) -> Result<(), Unavailable> {
        self.run(&[Command::Remove(key)]).await.map(drop)
    }

    /// Sends them together. While the server is down it fails at once, and no request waits for a probe.
    pub(super) async fn run(self: &Arc<Self>, commands: &[Command<'_>]) -> Result<Vec<Reply>, Unavailable> {
        if self.is_up() {
            return self.attempt(commands).await;
        }
        if take_turn(&self.next_probe, PROBE_INTERVAL + self.timeout) {
            let own = Arc::clone(self);
            spawn(async move { drop(own.attempt(&[Command::Get(b"probe")]).await) });
        }
        Err(Unavailable)
    }

    async fn attempt(&self, commands: &[Command<'_>]) -> Result<Vec<Reply>, Unavailable> {
        let (idle, _busy) = POOLS.with_borrow_mut(|pools| {
            let pool = pools.entry(self.number).or_default();
            (pool.busy < CONNECTION_LIMIT).then_some(()).ok_or(Unavailable)?;
            pool.busy += 1;
            Ok((
                std::iter::from_fn(|| pool.idle.pop()).find(|(socket, _)| socket.is_quiet()),
                Busy(self.number),
            ))
        })?;
        let exchange = self.exchange(idle.map(|(socket, _)| socket), commands);
        match until(Tick::after(self.timeout * TIMEOUTS_IN_ALL), exchange)
            .await
            .unwrap_or_else(|late| Err(late.into()))
        {
            Ok((socket, replies)) => {
                POOLS.with_borrow_mut(|pools| {
                    pools.entry(self.number).or_default().idle.push((socket, Tick::after(self.idle_limit)))
                });
                if self.failures_in_a_row.load(Relaxed) > 0
                    && self.failures_in_a_row.swap(0, Relaxed) >= FAILURE_LIMIT
                {
                    tracing::info!("the shared cache {} is in use again", self.name);
                }
                Ok(replies)
            }
            Err(error) => {
                self.addresses.doubt();
                let count = |failures: u32| Some(failures.saturating_add(1));
                if self.failures_in_a_row.fetch_update(Relaxed, Relaxed, count) == Ok(FAILURE_LIMIT - 1) {
                    tracing::warn!("the shared cache {} is bypassed until it answers: {error}", self.name);
                }
                Err(Unavailable)
            }
        }
    }

    async fn connect(&self) -> io::Result<Socket> {
        let mut result = Err(io::ErrorKind::NotFound.into());
        for address in until(Tick::after(self.timeout), self.addresses.get()).await??.iter() {
            result = until(Tick::after(self.timeout), Socket::connect(*address))
                .await
                .unwrap_or_else(|late| Err(late.into()));
            if result.is_ok() {
                break;
            }
        }
        result
    }

    /// By itself, because Redis takes only short commands before the login.
    async fn greet(&self, socket: Socket) -> io::Result<Socket> {
        if self.protocol == Protocol::Memcache {
            return Ok(socket);
        }
        let (mut output, mut received) = (Output::default(), Vec::new());
        output.buffer().extend(self.login.iter().flatten());
        protocol::write_array(&[b"INFO", b"server"], output.buffer());
        socket.flush(&mut output, self.timeout).await?;
        for _ in 0..1 + usize::from(self.login.is_some()) {
            match self.read_reply(&socket, &mut received).await? {
                Reply::Refused(cause) => return Err(io::Error::other(cause)),
                Reply::Value(text) => {
                    *self.run_id.lock() = protocol::run_id(&text).unwrap_or_default().into()
                }
                Reply::Done | Reply::Nothing => {}
            }
        }
        Ok(socket)
    }

    fn warn_of_refusal(&self, cause: &str) {
        if take_turn(&self.next_warning, WARNING_INTERVAL) {
            tracing::warn!("the shared cache {} refused a command: {cause}", self.name);
        }
    }

    async fn exchange(
        &self,
        idle: Option<Socket>,
        commands: &[Command<'_>],
    ) -> io::Result<(Socket, Vec<Reply>)> {
        let socket = if let Some(socket) = idle { socket } else { self.greet(self.connect().await?).await? };
        let (mut replies, mut received, mut output) = (Vec::new(), Vec::new(), Output::default());
        commands.iter().for_each(|command| command.write(self.protocol, output.buffer()));
        socket.flush(&mut output, self.timeout).await?;
        for command in commands {
            let reply = self.read_reply(&socket, &mut received).await?;
            match (&reply, command) {
                (Reply::Refused(cause), Command::Get(_)) if self.protocol == Protocol::Redis => {
                    return Err(io::Error::other(cause.clone()));
                }
                // It concerns one command, such as a value that is too large.
                (Reply::Refused(cause), _) => self.warn_of_refusal(cause),
                _ => {}
            }
            replies.push(reply);
        }
        if received.is_empty() {
            Ok((socket, replies))
        } else {
            Err(io::Error::other("it sent more than was asked for"))
        }
    }

    async fn read_reply(&self, socket: &Socket, received: &mut Vec<u8>) -> io::Result<Reply> {
        loop {
            if let Some((reply, length)) =
                protocol::parse(self.protocol, received).map_err(io::Error::other)?
            {
                received.drain(..length);
                return Ok(reply);
            }
            let mut input = Input::default();
            if until(Tick::after(self.timeout), socket.read(&mut input, BufferSize::Large)).await?? == 0 {
                return Err(io::Error::other("it closed the connection"));
            }
            received.extend_from_slice(input.bytes());
        }
    }
}
