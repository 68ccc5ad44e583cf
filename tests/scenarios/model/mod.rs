//! Random traffic against four workers and tiny tiers, with every response checked. A seed fixes what
//! each client does, but not how they interleave. `scripts/endure` runs these for longer.

mod world;

use std::io::{self, BufReader, Write};
use std::net::{SocketAddr, TcpStream};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use rustix::process::Signal;

use crate::harness::*;
use world::{Question, TAGS, URLS, World};

const CLIENTS: u64 = 6;

struct Run {
    world: World,
    /// The plain port, the admin port, and the port for TLS.
    addresses: [SocketAddr; 3],
    pki: Option<Pki>,
    is_over: AtomicBool,
    /// Responses that were checked: all, hits, and hits on disk.
    counts: [AtomicU64; 3],
}

/// Ends the run for all when one thread ends, even by a panic.
struct Ending<'a>(&'a AtomicBool);

impl Drop for Ending<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}

fn open(address: SocketAddr) -> io::Result<BufReader<TcpStream>> {
    let stream = TcpStream::connect(address)?;
    stream.set_nodelay(true).and(stream.set_read_timeout(Some(PATIENCE)))?;
    Ok(BufReader::new(stream))
}

fn ask(connection: &mut BufReader<TcpStream>, request: &str) -> io::Result<Message> {
    connection.get_mut().write_all(Client::compose(request).as_bytes())?;
    let mut response = Message::read_head(connection)?;
    if response.status() != 204 {
        response.read_body(connection)?;
    }
    Ok(response)
}

impl Run {
    fn client(&self, mut dice: Dice) {
        let (_ending, mut connection) = (Ending(&self.is_over), None);
        while !self.is_over.load(SeqCst) {
            let result =
                connection.take().map_or_else(|| open(self.addresses[0]), Ok).and_then(|mut open| {
                    connection = self.act(&mut dice, &mut open)?.then_some(open);
                    Ok(())
                });
            // The server may have been killed, and the origin may have broken a body. Neither makes anyone wait.
            assert!(
                !result.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock),
                "a request hung"
            );
            std::thread::sleep(Duration::from_millis(if result.is_ok() {
                setting("PAUSE_MILLISECONDS", 0)
            } else {
                5
            }));
        }
    }

    /// Returns whether the connection is to be kept.
    fn act(&self, dice: &mut Dice, connection: &mut BufReader<TcpStream>) -> io::Result<bool> {
        let question = self.world.question(dice);
        let Question { url, variant, range, .. } = question;
        let coding = ["identity", "gzip", "br", "zstd"][dice.below(4)];
        let mut fields = format!("X-Variant:{variant}\nAccept-Encoding:{coding}");
        fields.extend(range.map(|(first, last)| format!("\nRange:bytes={first}-{last}")));
        let request = format!("GET {}\n{fields}", world::path(url));
        let response = match (dice.below(200), &self.pki) {
            (0..3, _) => return self.purge(url, dice).map(|()| true),
            // It invalidates only its own scheme's entry.
            (3..6, None) => {
                let version = ask(connection, &format!("POST {}", world::path(url)))?.field("X-Version");
                version.into_iter().for_each(|version| self.world.acknowledge(url, version.parse().unwrap()));
                return Ok(true);
            }
            (6..12, _) => {
                connection.get_mut().write_all(Client::compose(&request).as_bytes())?;
                return (dice.below(2) == 0)
                    .then(|| Message::read_head(connection))
                    .transpose()
                    .map(|_| false);
            }
            (12..20, Some(pki)) => {
                let options = format!(
                    "{} -H {}",
                    ["--http1.1", "--http2"][dice.below(2)],
                    fields.replace('\n', " -H ")
                );
                let (head, Some(body)) = curl(pki, self.addresses[2], &options, &world::path(url)) else {
                    return Ok(true);
                };
                Message { body, ..Message::read_head(&mut head.replace('\n', "\r\n").as_bytes())? }
            }
            _ => ask(connection, &request)?,
        };
        let status = response.cache_status();
        if self.world.check(&question, response) {
            for (count, word) in self.counts.iter().zip(["", "; hit", "detail=disk"]) {
                count.fetch_add(status.contains(word).into(), SeqCst);
            }
        }
        Ok(true)
    }

    fn purge(&self, url: usize, dice: &mut Dice) -> io::Result<()> {
        let path = world::path(url);
        let (query, covers): (_, &dyn Fn(&usize) -> bool) = match dice.below(40) {
            0 => ("all=1".into(), &|_| true),
            1..5 => (format!("tag=tag{}", url % TAGS), &|other| other % TAGS == url % TAGS),
            5..9 => (format!("prefix=/{}/", url % 7), &|other| other % 7 == url % 7),
            9..14 => (format!("tag=tag{}&soft=1", url % TAGS), &|_| false),
            14..20 => (format!("url={path}"), &|other| *other == url),
            _ => (format!("url=http://site.test{path}&url=https://site.test{path}"), &|other| *other == url),
        };
        let changed: Vec<_> = (0..URLS).filter(covers).map(|url| (url, self.world.change(url))).collect();
        if ask(&mut open(self.addresses[1])?, &format!("POST /purge?{query}\nHost: localhost"))?.status()
            == 200
        {
            changed.into_iter().for_each(|(url, version)| self.world.acknowledge(url, version));
        }
        Ok(())
    }
}

/// `direct` acts on the server about four times a second, and may put another in its place.
fn play(
    driver: &str,
    pki: Option<Pki>,
    mut direct: impl FnMut(&mut Dice, &mut Cache, &dyn Fn() -> Cache) + Send,
) {
    let (seed, origin, folder) = (setting("SEED", 1), Origin::start("127.0.0.1:0"), Folder::new());
    let addresses @ [plain, admin, secure] = [(); 3].map(|()| free_address());
    let tls = pki
        .as_ref()
        .map(|pki| pki.flags("site").replace("127.0.0.1:0", &secure.to_string()))
        .unwrap_or_default();
    let flags = format!(
        "--origin {} --listen {plain} --admin {admin} {tls} {driver} --workers 4 --memory 8M --max-objects 24 \
         --cache-dir {folder}/cache --disk-size 12M --compress --log-level error",
        origin.url()
    );
    let run =
        Run { world: World::new(seed), addresses, pki, is_over: false.into(), counts: Default::default() };
    let deadline = Instant::now() + Duration::from_secs(setting("SECONDS", 5));
    let counts = || run.counts.each_ref().map(|count| count.load(SeqCst));
    let script = || {
        let (mut cache, mut dice, run) = (Cache::start(&flags), Dice(seed), &run);
        std::thread::scope(|scope| {
            let _ending = Ending(&run.is_over);
            (1..=CLIENTS).for_each(|number| _ = scope.spawn(move || run.client(Dice(seed ^ number << 48))));
            // A run that has met no hit of each kind has shown nothing.
            while !run.is_over.load(SeqCst)
                && (Instant::now() < deadline || counts().iter().any(|count| *count < 100))
            {
                assert!(Instant::now() < deadline + PATIENCE, "only {:?} responses", counts());
                std::thread::sleep(Duration::from_millis(dice.below(500) as u64));
                direct(&mut dice, &mut cache, &|| Cache::start(&flags));
            }
        });
    };
    origin.answering(|exchange| run.world.respond(exchange), script);
    println!("{driver}, seed {seed}: responses, hits and disk hits {:?}", counts());
}

#[test]
fn no_client_sees_a_wrong_or_purged_body() {
    on_both_drivers(|driver| {
        let mut kills = 0;
        play(driver, None, |dice, cache, start| {
            if dice.below(4) > 0 {
                return cache.signal(Signal::HUP);
            }
            cache.signal(Signal::KILL);
            cache.wait();
            (*cache, kills) = (start(), kills + 1);
        });
        println!("{driver}: {kills} kills");
    });
}

#[test]
#[ignore = "needs the Debian packages openssl and curl"]
fn memory_and_descriptors_stay_flat() {
    on_both_drivers(|driver| {
        let mut samples = Vec::new();
        play(driver, Some(Pki::new()), |dice, cache, _| {
            if dice.below(20) == 0 {
                cache.signal(Signal::HUP);
            }
            samples.push([cache.memory_bytes("RssAnon") >> 20, cache.descriptors("")]);
        });
        for (position, name) in ["MiB", "descriptors"].into_iter().enumerate() {
            let mean =
                |part: &[[usize; 2]]| part.iter().map(|sample| sample[position]).sum::<usize>() / part.len();
            let means: Vec<_> = samples.chunks(samples.len().div_ceil(5)).map(mean).collect();
            println!("{driver}: {name} in each fifth {means:?}");
            // A short run is all warming up.
            let allowance = if samples.len() > 200 { means[1] / 10 + 8 } else { 100 };
            assert!(means[means.len() - 1] <= means[1] + allowance, "{name} {means:?}");
        }
    });
}
