//! A place for values and for one purge log: a server, the primary that sentinels name, or a whole cluster.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use super::connection::Settings;
use super::directory::Directory;
use super::endpoint::{Answer, Endpoint, Unavailable};
use super::envelope;
use super::protocol::{self, Command, Reply};
use super::purge_log::HEAD;
use super::term::Term;
use crate::config::socache::{Protocol, Topology};
use crate::http::uri::OwnedSite;

enum Route {
    Fixed(Arc<Endpoint>),
    Found(Arc<Directory>),
}

pub struct Server {
    pub name: String,
    protocol: Protocol,
    pub(super) timeout: Duration,
    route: Route,
}

impl Server {
    pub(super) fn all(
        topology: &Topology,
        sites: &[OwnedSite],
        settings: &Settings,
    ) -> io::Result<Vec<Arc<Self>>> {
        let found = |service| Directory::new(sites, service, settings).map(Arc::new).map(Route::Found);
        let routes = match topology {
            Topology::Separate => {
                sites.iter().map(|site| Endpoint::new(site, settings).map(Route::Fixed)).collect()
            }
            Topology::Sentinel(service) => vec![found(Some(service.as_str()))],
            Topology::Cluster => vec![found(None)],
        };
        routes.into_iter().map(|route| Ok(Arc::new(Self::new(route?, settings)))).collect()
    }

    fn new(route: Route, settings: &Settings) -> Self {
        let name = match &route {
            Route::Fixed(endpoint) => endpoint.name.clone(),
            Route::Found(directory) => directory.name.clone(),
        };
        Self { name, protocol: settings.protocol, timeout: settings.timeout, route }
    }

    /// A cluster is of use for as long as its purge log is.
    pub fn is_up(&self) -> bool {
        match &self.route {
            Route::Fixed(endpoint) => endpoint.is_up(),
            Route::Found(directory) => directory.is_up_for(HEAD),
        }
    }

    pub(super) fn is_cluster(&self) -> bool {
        matches!(&self.route, Route::Found(directory) if directory.is_cluster())
    }

    pub(super) async fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, Unavailable> {
        value_of(key, self.run_one(Command::Get(key)).await?)
    }

    pub(super) fn fits(&self, key: &[u8], value_bytes: usize) -> bool {
        envelope::OVERHEAD_BYTES + key.len() + value_bytes <= protocol::value_limit_bytes(self.protocol)
    }

    pub(super) async fn put(&self, key: &[u8], value: &[u8], lifetime: Duration) -> Result<(), Unavailable> {
        self.fits(key, value.len()).then_some(()).ok_or(Unavailable)?;
        let reply = self.run_one(Command::Put(key, value, Some(lifetime))).await?;
        (reply == Reply::Done).then_some(()).ok_or(Unavailable)
    }

    pub(super) async fn remove(&self, key: &[u8]) -> Result<(), Unavailable> {
        self.run_one(Command::Remove(key)).await.map(drop)
    }

    /// For the purge log. Returns the term too, as it was after the last command.
    pub(super) async fn run_with_term(
        &self,
        commands: &[Command<'_>],
    ) -> Result<(Vec<Reply>, Term), Unavailable> {
        if self.protocol == Protocol::Memcache {
            return Ok((self.run(commands).await?.replies, Term::default()));
        }
        let Answer { mut replies, run_id } = self.run(&[commands, &[Command::Role]].concat()).await?;
        let Some(Reply::Value(replication)) = replies.pop() else { return Err(Unavailable) };
        Ok((replies, Term::of(run_id, &replication).ok_or(Unavailable)?))
    }

    async fn run_one(&self, command: Command<'_>) -> Result<Reply, Unavailable> {
        self.run(&[command]).await?.replies.pop().ok_or(Unavailable)
    }

    async fn run(&self, commands: &[Command<'_>]) -> Result<Answer, Unavailable> {
        match &self.route {
            Route::Fixed(endpoint) => endpoint.run(commands).await,
            Route::Found(directory) => directory.run(commands).await,
        }
    }
}

/// What the reply to a `Get` holds.
pub(super) fn value_of(key: &[u8], reply: Reply) -> Result<Option<Vec<u8>>, Unavailable> {
    match reply {
        Reply::Value(sealed) => Ok(envelope::open(key, sealed)),
        // Taken for an absence, it would read as the end of the purge log.
        Reply::Refused(_) => Err(Unavailable),
        _ => Ok(None),
    }
}
