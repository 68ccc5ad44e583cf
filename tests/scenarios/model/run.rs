//! One seed on one driver: starts the origins, the nodes and the clients, and disturbs the nodes.

use std::net::SocketAddr;
use std::os::unix::process::ExitStatusExt;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use rustix::process::Signal;

use super::features::{Feature, Features};
use super::origin::respond;
use super::resource::KEPT_PAGE_TYPE;
use super::tally::Tally;
use super::visitor::{Manner, Visitor};
use super::world::World;
use crate::harness::*;

const PROMPT_CLIENTS: usize = 6;
const WORKERS: usize = 4;
const APPLICATION_FLAGS: &str =
    "--tracking-params utm_* --ignore-cookies * --vary-by-cookies user --hide-tags --purge-from 127.0.0.0/8";

pub struct Plan {
    pub seed: u64,
    pub features: Features,
    /// It goes on beyond this until it has seen enough.
    pub duration: Duration,
    /// The name of the test, for the command that repeats a failure.
    pub test: &'static str,
}

pub struct Node {
    pub plain: SocketAddr,
    pub admin: SocketAddr,
    pub secure: SocketAddr,
}

pub struct Run {
    pub world: World,
    pub nodes: Vec<Node>,
    pub pki: Option<Pki>,
    pub tally: Tally,
    is_over: AtomicBool,
}

/// Ends the run for all when one thread ends, even by a panic.
struct Ending<'a>(&'a AtomicBool);

impl Drop for Ending<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}

/// `watch` is shown a node about four times a second.
pub fn play(plan: &Plan, driver: &str, pki: Option<Pki>, watch: impl FnMut(&Cache) + Send) {
    let Plan { seed, features, test, .. } = plan;
    let node_count = if features.has(Feature::SharedTier) { 2 } else { 1 };
    let node = |_| Node { plain: free_address(), admin: free_address(), secure: free_address() };
    let run = Run {
        world: World::new(*seed, features.clone(), node_count),
        nodes: (0..node_count).map(node).collect(),
        pki,
        tally: Tally::default(),
        is_over: false.into(),
    };
    let played = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| run.play(plan, driver, watch)));
    let summary = format!("{driver}, seed {seed}, {features:?}: {}", run.tally);
    let complaints = played.unwrap_or_else(|_| vec!["see the panic above".into()]);
    assert!(
        complaints.is_empty(),
        "{}\n{summary}\nTo replay it: QUICKHIT_MODEL_SEED={seed} QUICKHIT_MODEL_SEEDS=1 QUICKHIT_MODEL_SECONDS={} \
         cargo test --test scenarios -- --include-ignored --exact model::{test}",
        complaints.join("\n"),
        plan.duration.as_secs().max(30)
    );
    println!("{summary}");
}

impl Run {
    pub fn is_over(&self) -> bool {
        self.is_over.load(SeqCst)
    }

    /// Returns the complaints.
    fn play(&self, plan: &Plan, driver: &str, watch: impl FnMut(&Cache) + Send) -> Vec<String> {
        let has = |feature| plan.features.has(feature);
        let [first, second] = [(); 2].map(|()| Origin::start("127.0.0.1:0"));
        let kind = if driver.ends_with("epoll") { Kind::Memcache } else { Kind::Redis };
        let service = has(Feature::SharedTier).then(|| Service::start(kind));
        let folder = Folder::new();
        let flags_of = |(number, node): (usize, &Node)| {
            let Node { plain, admin, secure } = node;
            let workers = WORKERS / self.nodes.len();
            // A lock that never ages turns a waiter that nobody wakes into a hang.
            let always = format!(
                "--origin {} --listen {plain} --admin {admin} {driver} --workers {workers} --memory 8M \
                 --max-objects 24 --log-level warn --lock-max-age 1h",
                first.url()
            );
            let flags = [
                Some(always),
                has(Feature::Disk).then(|| format!("--cache-dir {folder}/{number} --disk-size 16M")),
                has(Feature::Includes).then(|| "--esi".into()),
                has(Feature::Application).then(|| APPLICATION_FLAGS.into()),
                has(Feature::Compression).then(|| "--compress".into()),
                has(Feature::Pool).then(|| format!("--origin {} --origin-retry 100ms", second.url())),
                // A purge that times out holds only until the node is killed.
                service.as_ref().map(|service| {
                    format!("--shared-cache {} --shared-cache-timeout 20s", Service::provider(&[service]))
                }),
                self.pki.as_ref().map(|pki| pki.flags("site").replace("127.0.0.1:0", &secure.to_string())),
            ];
            flags.into_iter().flatten().collect::<Vec<_>>().join(" ")
        };
        let flags: Vec<_> = self.nodes.iter().enumerate().map(flags_of).collect();
        let world = &self.world;
        first.answering(
            |exchange| respond(world, 0, exchange),
            || second.answering(|exchange| respond(world, 1, exchange), || self.direct(plan, &flags, watch)),
        )
    }

    fn start_node(&self, flags: &str) -> Cache {
        Cache::start_with(flags, |command| {
            if self.world.features.has(Feature::Includes) {
                command.args(["-c", &format!("AddOutputFilterByType ESI;CACHE {KEPT_PAGE_TYPE}")]);
            }
        })
    }

    fn manners(&self) -> Vec<Manner> {
        let mut manners = vec![Manner::Prompt; PROMPT_CLIENTS];
        for (feature, manner) in
            [(Feature::SlowClients, Manner::Slow), (Feature::DepartingClients, Manner::Departing)]
        {
            if self.world.features.has(feature) {
                manners.extend([manner; 2]);
            }
        }
        manners
    }

    fn direct(&self, plan: &Plan, flags: &[String], mut watch: impl FnMut(&Cache)) -> Vec<String> {
        let mut caches: Vec<_> = flags.iter().map(|flags| self.start_node(flags)).collect();
        let mut dice = Dice(plan.seed);
        let deadline = Instant::now() + plan.duration;
        let mut complaints: Vec<_> = std::thread::scope(|scope| {
            let ending = Ending(&self.is_over);
            let start = |(number, manner): (usize, Manner)| {
                let dice = Dice(plan.seed ^ (number as u64 + 1) << 48);
                scope.spawn(move || {
                    let _ending = Ending(&self.is_over);
                    Visitor::new(self, number % self.nodes.len(), manner, dice).visit()
                })
            };
            let visitors: Vec<_> = self.manners().into_iter().enumerate().map(start).collect();
            while !self.is_over() && (Instant::now() < deadline || !self.tally.is_enough_for(&plan.features))
            {
                assert!(Instant::now() < deadline + 2 * PATIENCE, "only {}", self.tally);
                std::thread::sleep(Duration::from_millis(dice.below(500) as u64));
                let node = dice.below(caches.len());
                watch(&caches[node]);
                if plan.features.has(Feature::Restarts) && !self.is_over() {
                    self.disturb(node, &mut caches[node], &flags[node], &mut dice);
                }
            }
            drop(ending);
            visitors.into_iter().filter_map(|visitor| visitor.join().unwrap().err()).collect()
        });
        if !complaints.is_empty() {
            complaints.extend(caches.iter().map(end_of_log));
        }
        complaints
    }

    /// A reload excuses nothing.
    fn disturb(&self, node: usize, cache: &mut Cache, flags: &str, dice: &mut Dice) {
        if dice.below(4) > 0 {
            return cache.signal(Signal::HUP);
        }
        self.world.faults.during_outage(node, || {
            cache.signal(Signal::KILL);
            let status = cache.wait();
            assert_eq!(status.signal(), Some(Signal::KILL.as_raw()), "it had ended by itself");
            *cache = self.start_node(flags);
        });
    }
}

fn end_of_log(cache: &Cache) -> String {
    let log = cache.log();
    let lines: Vec<_> = log.lines().collect();
    format!("The log ends:\n{}", lines[lines.len().saturating_sub(12)..].join("\n"))
}
