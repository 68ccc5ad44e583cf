//! An origin's addresses. A helper thread looks its name up, so no worker waits for DNS.

use std::io;
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::sync::mpsc::{RecvTimeoutError, SyncSender, sync_channel};
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;

use super::OriginError;
use crate::http::uri::OwnedSite;
use crate::runtime::Waiters;

const REFRESH_INTERVAL: Duration = Duration::from_secs(30);
/// The least time between lookups, however many requests fail.
const PAUSE: Duration = Duration::from_secs(1);

pub struct Addresses {
    state: Mutex<State>,
    refresh: SyncSender<()>,
}

#[derive(Default)]
struct State {
    /// `None` until the first lookup ends. A failure never replaces an answer.
    outcome: Option<Result<Arc<[SocketAddr]>, String>>,
    waiters: Waiters,
}

impl Addresses {
    /// Returns at once, whether or not the name resolves.
    pub fn watch(site: &OwnedSite) -> io::Result<Arc<Self>> {
        let (host, port) = (site.host.trim_matches(['[', ']']).to_owned(), site.view().port());
        if let Ok(address) = host.parse::<IpAddr>() {
            let state = State { outcome: Some(Ok([(address, port).into()].into())), ..State::default() };
            return Ok(Arc::new(Self { state: Mutex::new(state), refresh: sync_channel(0).0 }));
        }
        Self::watch_with(PAUSE, move || Ok((host.as_str(), port).to_socket_addrs()?.collect()))
    }

    fn watch_with(
        pause: Duration,
        mut look_up: impl FnMut() -> io::Result<Vec<SocketAddr>> + Send + 'static,
    ) -> io::Result<Arc<Self>> {
        let (refresh, requests) = sync_channel(1);
        let addresses = Arc::new(Self { state: Mutex::default(), refresh });
        let weak: Weak<Self> = Arc::downgrade(&addresses);
        std::thread::Builder::new().name("resolver".into()).spawn(move || {
            loop {
                let outcome = look_up();
                let Some(addresses) = weak.upgrade() else { return };
                addresses.record(outcome);
                drop(addresses);
                std::thread::sleep(pause);
                if requests.recv_timeout(REFRESH_INTERVAL) == Err(RecvTimeoutError::Disconnected) {
                    return;
                }
            }
        })?;
        Ok(addresses)
    }

    fn record(&self, outcome: io::Result<Vec<SocketAddr>>) {
        let mut state = self.state.lock();
        match outcome {
            Ok(found) if !found.is_empty() => state.outcome = Some(Ok(found.into())),
            _ if matches!(state.outcome, Some(Ok(_))) => {}
            Ok(_) => state.outcome = Some(Err("it has no address".into())),
            Err(error) => state.outcome = Some(Err(error.to_string())),
        }
        state.waiters.wake_all();
    }

    /// Asks for a new lookup soon.
    pub(super) fn doubt(&self) {
        let _ = self.refresh.try_send(());
    }

    pub(super) async fn get(&self) -> Result<Arc<[SocketAddr]>, OriginError> {
        loop {
            let parker = {
                let mut state = self.state.lock();
                match state.outcome.clone() {
                    Some(outcome) => return outcome.map_err(OriginError::Resolve),
                    None => state.waiters.join(),
                }
            };
            parker.park().await;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::net::TcpListener;
    use std::rc::Rc;

    use super::*;
    use crate::origin::Client;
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

    #[test]
    fn every_address_is_tried() {
        let (addresses, answer) = scripted();
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        // Bound but not listening, so it refuses, and nothing else can take the port.
        let refusing = socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::STREAM, None).unwrap();
        refusing.bind(&SocketAddr::from(([127, 0, 0, 1], 0)).into()).unwrap();
        let dead = refusing.local_addr().unwrap().as_socket().unwrap();
        answer.send(Ok(vec![dead, listener.local_addr().unwrap()])).unwrap();
        let client = Rc::new(Client::new(addresses, Duration::from_secs(10)));
        assert!(run_worker(Driver::Epoll, async { client.connect().await.is_ok() }).unwrap());
        assert!(listener.accept().is_ok());
    }
}
