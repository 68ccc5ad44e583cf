//! Nodes in front of a site whose pages say which edition they are.

use std::collections::HashMap;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};
use std::time::Duration;

use crate::harness::*;

const LOAD_PAGES: u32 = 8;
const LOAD_STEP_LIMIT: u32 = 20_000;

pub struct Fleet {
    origin: Origin,
    editions: Mutex<HashMap<String, u32>>,
    probes: AtomicU32,
}

impl Fleet {
    pub fn play(script: impl FnOnce(&Self) + Send) {
        let fleet =
            Self { origin: Origin::start("127.0.0.1:0"), editions: Mutex::default(), probes: 0.into() };
        let respond = |exchange: Exchange| {
            let edition = fleet.edition(exchange.request.line.split(' ').nth(1).unwrap());
            exchange.reply(FRESH, edition.to_string());
        };
        fleet.origin.answering(respond, || script(&fleet));
    }

    /// `provider` may be followed by more flags.
    pub fn flags(&self, provider: &str) -> String {
        let origin = self.origin.url();
        format!("--origin {origin} --admin 127.0.0.1:0 --shared-cache-timeout 2s --shared-cache {provider}")
    }

    pub fn node(&self, provider: &str) -> Cache {
        Cache::start(&self.flags(provider))
    }

    /// They take the drivers in turn.
    pub fn three_nodes(&self, provider: &str) -> [Cache; 3] {
        let mut drivers = drivers().iter().cycle();
        [(); 3].map(|()| self.node(&format!("{provider} --io {}", drivers.next().unwrap())))
    }

    fn edition(&self, path: &str) -> u32 {
        self.editions.lock().unwrap().get(path).copied().unwrap_or(0)
    }

    /// Changes a page and purges it. Returns whether the shared tier took the purge.
    pub fn publish(&self, node: &Cache, path: &str) -> bool {
        *self.editions.lock().unwrap().entry(path.into()).or_default() += 1;
        let answer = node.admin(&format!("POST /purge?url=http://site.test{path}"));
        assert_eq!(answer.status(), 200);
        !answer.text().contains("only locally")
    }

    #[track_caller]
    pub fn is_current(&self, node: &Cache, path: &str) -> bool {
        let edition = self.edition(path);
        let response = get(node, path);
        assert_eq!(response.status(), 200);
        response.text().parse::<u32>().unwrap() >= edition
    }

    /// Waits until `reader` takes from the tier what `writer` has fetched. Returns that page.
    #[track_caller]
    pub fn shares(&self, writer: &Cache, reader: &Cache) -> String {
        let mut path = String::new();
        eventually("a response was shared", || {
            path = format!("/probe{}", self.probes.fetch_add(1, SeqCst));
            get(writer, &path);
            // Nothing tells when this one write has been made.
            std::thread::sleep(Duration::from_millis(20));
            get(reader, &path).cache_status().contains("detail=shared")
        });
        path
    }

    /// Waits until each node has shared a response with the next, and has had a purge reach it.
    #[track_caller]
    pub fn cooperates(&self, nodes: &[Cache]) {
        for (writer, reader) in nodes.iter().zip(nodes.iter().cycle().skip(1)) {
            let path = self.shares(writer, reader);
            self.publish(writer, &path);
            eventually("the purge arrived", || self.is_current(reader, &path));
        }
    }

    /// Reads and purges on all nodes while `script` runs. No request may fail, no node may serve what it
    /// has purged itself, and in the end none serves what any has purged.
    pub fn under_load(&self, nodes: &[Cache], script: impl FnOnce() + Send) {
        let is_done = AtomicBool::new(false);
        let load = |number: usize| {
            let purger = &nodes[number];
            for step in (0..LOAD_STEP_LIMIT).take_while(|_| !is_done.load(SeqCst)) {
                let path = format!("/load{number}-{}", step % LOAD_PAGES);
                if step % 3 == 0 {
                    self.publish(purger, &path);
                }
                assert!(self.is_current(purger, &path), "{path} came back");
                nodes.iter().for_each(|node| _ = self.is_current(node, &path));
                std::thread::sleep(Duration::from_millis(20));
            }
        };
        std::thread::scope(|scope| {
            (0..nodes.len()).for_each(|number| _ = scope.spawn(move || load(number)));
            let outcome = scope.spawn(script).join();
            is_done.store(true, SeqCst);
            outcome.unwrap();
        });
        let paths: Vec<_> = self.editions.lock().unwrap().keys().cloned().collect();
        eventually("every purge had reached every node", || {
            nodes.iter().all(|node| paths.iter().all(|path| self.is_current(node, path)))
        });
    }
}

pub fn get(node: &Cache, path: &str) -> Message {
    node.connect().send(&format!("GET {path}")).response()
}
