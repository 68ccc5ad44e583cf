//! The origins that are known only once a request names them, and the guard on where those names may lead.

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, UdpSocket};
use std::rc::Rc;
use std::sync::LazyLock;
use std::time::Duration;

use ahash::HashMap;
use ipnet::{Ipv4Net, Ipv6Net};

use super::{Addresses, Backend, Client, Pool};
use crate::config::upstream::{Member, Tuning};
use crate::http::uri::Site;
use crate::http::write;
use crate::route::remotes::Remote;
use crate::route::tls::Trust;
use crate::runtime::Tick;

/// Sites whose addresses and connections one worker keeps.
const SITE_LIMIT: usize = 128;
const IDLE_LIMIT: Duration = Duration::from_secs(30);

/// IANA's special-purpose ranges that are not globally reachable, with multicast and the reserved rest.
static SPECIAL_V4: LazyLock<Vec<Ipv4Net>> = LazyLock::new(|| {
    networks(
        "0.0.0.0/8 10.0.0.0/8 100.64.0.0/10 127.0.0.0/8 169.254.0.0/16 172.16.0.0/12 192.0.0.0/24 192.0.2.0/24 \
         192.168.0.0/16 198.18.0.0/15 198.51.100.0/24 203.0.113.0/24 224.0.0.0/3",
    )
});
/// Those within 2000::/3, outside which nothing is public.
static SPECIAL_V6: LazyLock<Vec<Ipv6Net>> = LazyLock::new(|| networks("2001::/23 2001:db8::/32 3fff::/20"));

fn networks<T: std::str::FromStr>(list: &str) -> Vec<T> {
    list.split_whitespace().filter_map(|network| network.parse().ok()).collect()
}

/// An IPv6 address that carries an IPv4 one is judged by that.
fn is_public(address: IpAddr) -> bool {
    let carried =
        |high: u16, low: u16| is_public(Ipv4Addr::from_bits(u32::from(high) << 16 | u32::from(low)).into());
    match address {
        IpAddr::V4(address) => SPECIAL_V4.iter().all(|network| !network.contains(&address)),
        IpAddr::V6(address) => match address.segments() {
            [0, 0, 0, 0, 0, 0xffff, high, low]
            | [0x64, 0xff9b, 0, 0, 0, 0, high, low]
            | [0x2002, high, low, ..] => carried(high, low),
            [0x2000..0x4000, ..] => SPECIAL_V6.iter().all(|network| !network.contains(&address)),
            _ => false,
        },
    }
}

/// A route to one of this machine's addresses starts from that address. Nothing is sent.
fn is_own(address: SocketAddr) -> bool {
    let any: IpAddr = if address.is_ipv4() { [0; 4].into() } else { [0_u8; 16].into() };
    let source =
        UdpSocket::bind((any, 0)).and_then(|socket| socket.connect(address).and(socket.local_addr()));
    source.is_ok_and(|source| source.ip() == address.ip())
}

/// Connections go only to what this returns, so a name cannot change between the check and its use.
fn only_public(found: Vec<SocketAddr>) -> Option<Vec<SocketAddr>> {
    found.iter().all(|address| is_public(address.ip()) && !is_own(*address)).then_some(found)
}

struct Stranger {
    client: Rc<Client>,
    pool: Rc<Pool>,
    used: Tick,
}

/// How a site is to be reached.
pub struct Terms<'a> {
    pub allows_private: bool,
    pub trust: &'a Trust,
    pub remote: Option<Remote>,
    /// The upstream that has led to it, by its number, and that one's parameters.
    pub upstream: Option<(usize, &'a Tuning)>,
}

/// By site and by its terms.
#[derive(Default)]
pub struct Strangers(HashMap<(Vec<u8>, bool, Trust), Stranger>);

impl Strangers {
    pub fn client(&mut self, site: Site<'_>, terms: Terms<'_>) -> io::Result<Rc<Client>> {
        let Terms { allows_private, trust, remote, upstream } = terms;
        let mut name = (Vec::new(), allows_private, trust.clone());
        site.write(&mut name.0);
        if let Some((number, _)) = upstream {
            write::display(&mut name.0, format_args!(" {number}"));
        }
        if let Some(Remote { site, authorization, tunnels }) = &remote {
            write::display(&mut name.0, format_args!(" {site} {authorization:?} {tunnels}"));
        }
        if let Some(Stranger { client, used, .. }) = self.0.get_mut(&name) {
            *used = Tick::now();
            return Ok(Rc::clone(client));
        }
        if self.0.len() == SITE_LIMIT {
            let oldest =
                self.0.iter().min_by_key(|(_, stranger)| stranger.used).map(|(name, _)| name.clone());
            oldest.iter().for_each(|name| _ = self.0.remove(name));
        }
        let mut member = Member::of(site.into());
        (member.trust, member.remote) = (trust.clone(), remote);
        upstream.iter().for_each(|(_, tuning)| member.tuning = (*tuning).clone());
        let own_addresses =
            || Addresses::watch(&member.site, if allows_private { Some } else { only_public });
        let mut pool = Pool::new(match (&member.remote, upstream) {
            (None, _) => Backend::new(member.clone(), Some(own_addresses()?))?,
            // One limit on connections holds for all workers.
            (Some(_), Some((_, tuning))) if tuning.max_connections.is_some() => Backend::of(&member)?,
            (Some(remote), _) => Backend::new(member.clone(), Some(Addresses::watch(&remote.site, Some)?))?,
        });
        pool.guard = (member.remote.is_some() && !allows_private).then(own_addresses).transpose()?;
        let pool = Rc::new(pool);
        let mut client = Client::new(member.url(), [Rc::clone(&pool)]);
        client.is_public_only = !allows_private;
        let client = Rc::new(client);
        self.0.insert(name, Stranger { client: Rc::clone(&client), pool, used: Tick::now() });
        Ok(client)
    }

    pub fn forget_idle(&mut self) {
        self.0.retain(|_, Stranger { pool, used, .. }| {
            pool.close_expired();
            Tick::now() < *used + IDLE_LIMIT
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_globally_reachable_addresses_are_public() {
        let public = "1.1.1.1 9.255.255.255 11.0.0.0 100.63.255.255 100.128.0.0 172.15.255.255 172.32.0.0 223.255.255.255 \
                      2606:4700::1 ::ffff:1.1.1.1 64:ff9b::1.1.1.1 2002:101:101::";
        let other = "0.0.0.0 0.1.2.3 10.0.0.1 100.64.0.1 127.0.0.1 127.255.255.254 169.254.0.1 172.16.0.1 172.31.255.255 \
                     192.0.0.1 192.168.1.1 198.18.0.1 224.0.0.1 255.255.255.255 :: ::1 ::127.0.0.1 ::ffff:127.0.0.1 \
                     ::ffff:10.0.0.1 64:ff9b::169.254.0.1 64:ff9b:1::1 2002:7f00:1:: 2001::1 2001:db8::1 fc00::1 fd12::1 \
                     fe80::1 fec0::1 ff02::1";
        for (addresses, expected) in [(public, true), (other, false)] {
            for address in addresses.split_whitespace() {
                assert_eq!(is_public(address.parse().unwrap()), expected, "{address}");
            }
        }
        assert_eq!((SPECIAL_V4.len(), SPECIAL_V6.len()), (13, 3));
    }

    #[test]
    fn this_machine_knows_its_own_address() {
        assert!(is_own(([127, 0, 0, 1], 9).into()));
    }
}
