//! TLS for clients: the handshake, and each host's certificates and means of resumption.

pub(crate) mod hello;
mod ocsp;
mod sessions;
mod stapling;
mod tickets;

use std::io;
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;

use rustls::client::verify_server_name;
use rustls::pki_types::ServerName;
use rustls::server::{Acceptor, ClientHello, NoServerSessionStorage, ParsedCertificate, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use rustls::{ServerConfig, version};

use super::{Front, h1, h2, proxy_protocol};
use crate::config::Config;
use crate::config::tls::{PROVIDER, TlsHost};
use crate::runtime::{Agreement, BufferSize, Input, Output, Socket, Tick, spawn, until, until_or_shed};
use crate::serve::{Page, Peer};
use crate::store::shared::Socache;
use crate::telemetry::counters::{self, Event};
use sessions::Sessions;
use stapling::Certificate;

struct Host {
    config: Arc<ServerConfig>,
    sessions: Option<Arc<Sessions>>,
    speaks_tls13: bool,
}

/// What all workers need for handshakes under one configuration.
pub struct Terminator {
    config: Arc<Config>,
    /// By the host's number.
    hosts: Vec<Option<Host>>,
    certificates: Vec<Arc<Certificate>>,
    staple_cache: Option<Arc<Socache>>,
}

impl Terminator {
    /// Staples pass on from the one that it replaces.
    pub fn new(config: &Arc<Config>, previous: Option<&Self>) -> io::Result<Arc<Self>> {
        let is_used = config.tls.hosts.iter().any(Option::is_some);
        let open = |provider: &Option<_>| {
            provider.as_ref().filter(|_| is_used).map(|provider| Socache::open(provider, config)).transpose()
        };
        let (session_cache, staple_cache) =
            (open(&config.tls.session_cache)?, open(&config.tls.staple_cache)?);
        let mut certificates = Vec::<Arc<Certificate>>::new();
        let mut host = |loaded: &TlsHost| {
            let stapling = loaded.settings.staples.then_some(&loaded.settings.stapling);
            let mut certificate = |key: &Arc<CertifiedKey>| {
                let alike = |all: &[Arc<Certificate>]| {
                    all.iter().find(|known| known.is(key, stapling.is_some())).cloned()
                };
                alike(&certificates).unwrap_or_else(|| {
                    let earlier = previous.and_then(|previous| alike(&previous.certificates));
                    certificates.push_mut(Certificate::new(key, stapling, earlier.as_deref()).into()).clone()
                })
            };
            Host::new(
                loaded,
                Choice(loaded.keys.iter().map(&mut certificate).collect()),
                session_cache.as_ref(),
            )
        };
        let hosts = config
            .tls
            .hosts
            .iter()
            .map(|loaded| loaded.as_ref().map(&mut host).transpose())
            .collect::<io::Result<_>>()?;
        Ok(Arc::new(Self { config: Arc::clone(config), hosts, certificates, staple_cache }))
    }

    /// One worker does this for all.
    pub fn start_stapling(&self) {
        for (certificate, cache) in self.certificates.iter().zip(self.staple_cache.iter().cycle()) {
            spawn(stapling::keep_fresh(Arc::downgrade(certificate), Arc::clone(cache)));
        }
    }

    /// Whether `SSLEngine` makes this address speak TLS.
    pub fn secures(&self, local: SocketAddr) -> bool {
        !self.certificates.is_empty() && self.config.hosts.is_secure(local)
    }

    fn host(&self, local: SocketAddr, name: Option<&str>) -> Option<&Host> {
        let named = |name: &str| {
            self.hosts[self.config.hosts.select(local, name.as_bytes(), &mut Vec::new())].as_ref()
        };
        name.and_then(named).or_else(|| named("")).or_else(|| self.hosts.iter().flatten().next())
    }

    /// `input` holds what has arrived of the handshake.
    async fn accept(
        &self,
        socket: &mut Socket,
        mut input: Input,
        local: SocketAddr,
    ) -> io::Result<Agreement> {
        let (mut acceptor, mut fed_bytes) = (Acceptor::default(), 0);
        let accepted = loop {
            if fed_bytes == input.bytes().len() && socket.read(&mut input, BufferSize::Small).await? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
            fed_bytes += acceptor.read_tls(&mut &input.bytes()[fed_bytes..])?;
            if let Some(accepted) = acceptor.accept().map_err(|refusal| refuse(socket, refusal))? {
                break accepted;
            }
        };
        let server_name = accepted.client_hello().server_name().map(Box::<str>::from);
        let host = self.host(local, server_name.as_deref()).ok_or(io::ErrorKind::NotFound)?;
        if let Some((sessions, id)) = host
            .sessions
            .as_ref()
            .and_then(|sessions| Some((sessions, hello::session_id(input.bytes(), host.speaks_tls13)?)))
        {
            sessions.bring_near(id).await;
        }
        // It reads the greeting again, as only a connection that is made this way can hand over its keys.
        let mut agreement = socket.accept_tls(Arc::clone(&host.config), input).await?;
        agreement.names.server_name = server_name;
        Ok(agreement)
    }
}

fn refuse(socket: &Socket, (error, mut alert): (rustls::Error, rustls::server::AcceptedAlert)) -> io::Error {
    let mut output = Output::default();
    let _ = alert.write_all(output.buffer());
    socket.send_now(&mut output);
    io::Error::other(error)
}

impl Host {
    fn new(loaded: &TlsHost, choice: Choice, session_cache: Option<&Arc<Socache>>) -> io::Result<Self> {
        let settings = &loaded.settings;
        let versions = [&version::TLS12, &version::TLS13].into_iter().zip(settings.versions);
        let versions: Vec<_> =
            versions.filter_map(|(version, is_spoken)| is_spoken.then_some(version)).collect();
        let builder =
            ServerConfig::builder_with_provider(Arc::clone(&PROVIDER)).with_protocol_versions(&versions);
        let mut config =
            builder.map_err(io::Error::other)?.with_no_client_auth().with_cert_resolver(Arc::new(choice));
        config.enable_secret_extraction = true;
        let protocols = settings.offers_http2.then_some("h2").into_iter().chain(["http/1.1", "http/1.0"]);
        config.alpn_protocols = protocols.map(Vec::from).collect();
        let sessions =
            session_cache.map(|cache| Arc::new(Sessions::new(Arc::clone(cache), settings.session_lifetime)));
        config.session_storage =
            sessions.clone().map_or(Arc::new(NoServerSessionStorage {}), |sessions| sessions);
        if settings.issues_tickets {
            config.ticketer = tickets::issuer(loaded.ticket_key.as_deref(), settings.session_lifetime)?;
        }
        Ok(Self { config: config.into(), sessions, speaks_tls13: settings.versions[1] })
    }
}

/// One host's certificates.
#[derive(Debug)]
struct Choice(Vec<Arc<Certificate>>);

impl ResolvesServerCert for Choice {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let name =
            hello.server_name().filter(|_| self.0.len() > 1).and_then(|name| ServerName::try_from(name).ok());
        let is_named = |key: &Arc<CertifiedKey>| {
            let parsed =
                |name| verify_server_name(&ParsedCertificate::try_from(key.end_entity_cert()?)?, name);
            name.as_ref().is_some_and(|name| parsed(name).is_ok())
        };
        let usable = self.0.iter().map(|certificate| certificate.current());
        let mut usable = usable.filter(|key| key.key.choose_scheme(hello.signature_schemes()).is_some());
        usable.clone().find(is_named).or_else(|| usable.next())
    }
}

/// Hands the connection to the protocol that the handshake settles on.
pub async fn serve(front: Rc<Front>, mut socket: Socket, mut peer: Peer) {
    let (service, terminator, mut input) = (front.service(), front.terminator(), Input::default());
    let deadline = Tick::after(service.config().header_timeout);
    let handshake = async {
        if service.config().expects_proxy_header_from(peer.address) {
            let client =
                proxy_protocol::read(&socket, &mut input).await.map_err(|_| io::ErrorKind::InvalidData)?;
            peer.address = client.unwrap_or(peer.address);
        }
        // A health check that only connects is no failed handshake.
        if (input.is_empty() && socket.read(&mut input, BufferSize::Small).await? == 0)
            || input.bytes()[0].is_ascii_uppercase()
        {
            return Ok(None);
        }
        terminator.accept(&mut socket, std::mem::take(&mut input), peer.endpoint.address).await.map(Some)
    };
    let agreement = match until_or_shed(deadline, handshake).await.unwrap_or_else(|late| Err(late.into())) {
        Ok(Some(agreement)) => agreement,
        Ok(None) if input.is_empty() => return,
        Ok(None) => {
            let _ = until(deadline, h1::turn_away(front, socket, peer, &Page::NOT_TLS)).await;
            return;
        }
        Err(error) => {
            counters::count(Event::FailedHandshake, 1);
            return tracing::debug!("the TLS handshake with {} failed: {error}", peer.address);
        }
    };
    counters::count(
        if agreement.names.is_resumed { Event::ResumedHandshake } else { Event::FullHandshake },
        1,
    );
    peer.endpoint = peer.endpoint.secured(agreement.names);
    // In a new task, which is smaller than this one.
    if agreement.is_http2 {
        spawn(h2::serve(front, socket, peer, input))
    } else {
        spawn(h1::serve(front, socket, peer, Some(input)))
    }
}
