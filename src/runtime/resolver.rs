//! A server's addresses. Helper threads look names up, so no worker waits for DNS.

use std::io;
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::Waiters;
use crate::http::uri::OwnedSite;

const REFRESH_INTERVAL: Duration = Duration::from_secs(30);
/// The least time between lookups, however many requests fail.
const PAUSE: Duration = Duration::from_secs(1);
/// Enough that a few names whose servers hang do not hold up the rest.
const THREAD_LIMIT: usize = 8;

/// What a guard's refusal gives. No lookup fails with it.
pub const REFUSED: io::ErrorKind = io::ErrorKind::ConnectionRefused;

type Guard = fn(Vec<SocketAddr>) -> Option<Vec<SocketAddr>>;

static SCHEDULE: Mutex<Schedule> = Mutex::new(Schedule { jobs: Vec::new(), threads: 0 });
static SCHEDULE_CHANGED: Condvar = Condvar::new();

struct Schedule {
    /// Those that are not being looked up.
    jobs: Vec<Job>,
    threads: usize,
}

struct Job {
    addresses: Weak<Addresses>,
    look_up: Box<dyn FnMut() -> io::Result<Vec<SocketAddr>> + Send>,
    pause: Duration,
    /// `None` before the first lookup.
    ended: Option<Instant>,
}

impl Job {
    /// `None` is at once.
    fn due(&self) -> Option<Instant> {
        let is_doubted = self.addresses.upgrade()?.state.lock().is_doubted;
        Some(self.ended? + if is_doubted { self.pause } else { REFRESH_INTERVAL })
    }
}

fn work() {
    let mut schedule = SCHEDULE.lock();
    loop {
        match schedule.jobs.iter().map(Job::due).zip(0..).min() {
            None => SCHEDULE_CHANGED.wait(&mut schedule),
            Some((Some(due), _)) if due > Instant::now() => {
                _ = SCHEDULE_CHANGED.wait_until(&mut schedule, due)
            }
            Some((_, position)) => {
                let mut job = schedule.jobs.swap_remove(position);
                let Some(addresses) = job.addresses.upgrade() else { continue };
                addresses.state.lock().is_doubted = false;
                MutexGuard::unlocked(&mut schedule, || addresses.record((job.look_up)()));
                job.ended = Some(Instant::now());
                schedule.jobs.push(job);
                SCHEDULE_CHANGED.notify_one();
            }
        }
    }
}

#[derive(Default)]
pub struct Addresses {
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// `None` until the first lookup ends. A failure never replaces an answer.
    outcome: Option<io::Result<Arc<[SocketAddr]>>>,
    is_doubted: bool,
    waiters: Waiters,
}

impl Addresses {
    /// Returns at once, whether or not the name resolves. `guard` may refuse what it resolves to.
    pub fn watch(site: &OwnedSite, guard: Guard) -> io::Result<Arc<Self>> {
        let (host, port) = (site.host.trim_matches(['[', ']']).to_owned(), site.view().port());
        let guarded = move |found| guard(found).ok_or(io::Error::from(REFUSED));
        if let Ok(address) = host.parse::<IpAddr>() {
            let addresses = Self::default();
            addresses.record(guarded(vec![(address, port).into()]));
            return Ok(addresses.into());
        }
        Self::watch_with(PAUSE, move || guarded((host.as_str(), port).to_socket_addrs()?.collect()))
    }

    fn watch_with(
        pause: Duration,
        look_up: impl FnMut() -> io::Result<Vec<SocketAddr>> + Send + 'static,
    ) -> io::Result<Arc<Self>> {
        let (addresses, mut schedule) = (Arc::default(), SCHEDULE.lock());
        if schedule.threads < THREAD_LIMIT {
            std::thread::Builder::new().name("resolver".into()).spawn(work)?;
            schedule.threads += 1;
        }
        schedule.jobs.push(Job {
            addresses: Arc::downgrade(&addresses),
            look_up: Box::new(look_up),
            pause,
            ended: None,
        });
        SCHEDULE_CHANGED.notify_one();
        Ok(addresses)
    }

    fn record(&self, outcome: io::Result<Vec<SocketAddr>>) {
        let mut state = self.state.lock();
        match outcome {
            Ok(found) if !found.is_empty() => state.outcome = Some(Ok(found.into())),
            _ if matches!(state.outcome, Some(Ok(_))) => {}
            Ok(_) => state.outcome = Some(Err(io::Error::other("it has no address"))),
            Err(error) => state.outcome = Some(Err(error)),
        }
        state.waiters.wake_all();
    }

    /// Asks for a new lookup soon.
    pub fn doubt(&self) {
        let was_doubted = std::mem::replace(&mut self.state.lock().is_doubted, true);
        if !was_doubted {
            let _schedule = SCHEDULE.lock();
            SCHEDULE_CHANGED.notify_one();
        }
    }

    pub async fn get(&self) -> io::Result<Arc<[SocketAddr]>> {
        loop {
            let parker = {
                let mut state = self.state.lock();
                match &state.outcome {
                    Some(Ok(found)) => return Ok(Arc::clone(found)),
                    Some(Err(error)) => return Err(io::Error::new(error.kind(), error.to_string())),
                    None => state.waiters.join(),
                }
            };
            parker.park().await;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc::{SyncSender, sync_channel};

    use super::*;
    use crate::runtime::{Driver, run_worker};

    /// Each lookup returns the next answer that the test hands over.
    fn scripted() -> (Arc<Addresses>, SyncSender<io::Result<Vec<SocketAddr>>>) {
        let (answer, answers) = sync_channel(0);
        let look_up = move || answers.recv().unwrap_or_else(|_| Err(io::Error::other("the test is over")));
        (Addresses::watch_with(Duration::ZERO, look_up).unwrap(), answer)
    }

    #[test]
    fn a_failed_lookup_is_retried_and_never_replaces_an_answer() {
        let (addresses, answer) = scripted();
        let [old, new]: [SocketAddr; 2] = ["127.0.0.1:1", "127.0.0.2:2"].map(|text| text.parse().unwrap());
        let failure = || Err(io::Error::other("no such name"));
        run_worker(Driver::Epoll, async {
            answer.send(failure()).unwrap();
            assert!(addresses.get().await.unwrap_err().to_string().contains("no such name"));
            for current in [old, new] {
                // The thread takes an answer only after it has recorded the one before.
                for outcome in [Ok(vec![current]), failure(), failure()] {
                    addresses.doubt();
                    answer.send(outcome).unwrap();
                }
                assert_eq!(*addresses.get().await.unwrap(), [current]);
            }
        })
        .unwrap();
    }
}
