//! One client of one node. It reads, writes and purges at random, and has each answer judged.

use std::io;
use std::time::{Duration, Instant};

use super::connection::{Break, Connection, is_hang};
use super::features::Feature;
use super::oracle::{Oracle, Verdict};
use super::resource::{DIRECTORIES, URLS, path};
use super::run::Run;
use super::world::Question;
use crate::harness::{Dice, Message, Pki, curl, setting};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Manner {
    Prompt,
    Slow,
    Departing,
}

pub struct Visitor<'a> {
    run: &'a Run,
    node: usize,
    manner: Manner,
    dice: Dice,
    /// With the time just before it was opened.
    kept: Option<(Connection, Instant)>,
}

impl<'a> Visitor<'a> {
    pub fn new(run: &'a Run, node: usize, manner: Manner, dice: Dice) -> Self {
        Self { run, node, manner, dice, kept: None }
    }

    pub fn visit(mut self) -> Verdict {
        let pause = Duration::from_millis(setting("PAUSE_MILLISECONDS", 0));
        while !self.run.is_over() {
            let large_odds = if self.manner == Manner::Prompt { 50 } else { 3 };
            let question = self.run.world.question(&mut self.dice, large_odds);
            self.act(&question)
                .map_err(|complaint| format!("at node {}, {question:?}: {complaint}", self.node))?;
            std::thread::sleep(pause);
        }
        Ok(())
    }

    fn act(&mut self, question: &Question) -> Verdict {
        let run = self.run;
        match (self.dice.below(200), &run.pki) {
            _ if self.manner == Manner::Departing => self.depart(question),
            (0..4, _) => self.purge(question.url),
            // It invalidates only its own scheme's entry.
            (4..7, None) => self.write(question.url),
            // With no purge, the old version stays in the cache under its old tag.
            (7..13, _) if run.world.features.has(Feature::ChangingTags) => {
                run.world.change(question.url);
                Ok(())
            }
            (13..21, Some(pki)) => self.read(question, Some(pki)),
            _ => self.read(question, None),
        }
    }

    /// `None` if the test has killed the server. A hang has no excuse.
    fn unless_killed<T>(&self, opened: Instant, result: Result<T, Break>) -> Option<Result<T, Break>> {
        let has_ended = result.as_ref().is_err_and(|broken| !is_hang(&broken.error));
        if has_ended && self.run.world.faults.was_killed_since(self.node, opened) {
            std::thread::sleep(Duration::from_millis(5));
            return None;
        }
        Some(result)
    }

    fn ask(&mut self, request: &str) -> Option<Result<Message, Break>> {
        let pauses = (self.manner == Manner::Slow).then(|| Dice(self.dice.below(usize::MAX) as u64));
        let (connection, opened) = match self.kept.take() {
            Some((connection, opened)) => (Ok(connection), opened),
            None => {
                let opened = Instant::now();
                (Connection::open(self.run.nodes[self.node].plain, pauses), opened)
            }
        };
        let result = connection.map_err(Break::from).and_then(|mut connection| {
            let response = connection.ask(request)?;
            let is_closing = response.field("Connection").is_some_and(|option| option == "close");
            self.kept = (!is_closing).then_some((connection, opened));
            Ok(response)
        });
        self.unless_killed(opened, result)
    }

    fn ask_over_tls(&mut self, pki: &Pki, question: &Question) -> Result<Message, Break> {
        let protocol = self.dice.pick(&["--http1.1", "--http2"]);
        let options = format!("{protocol} -H {}", question.fields().replace('\n', " -H "));
        let (head, body) = curl(pki, self.run.nodes[self.node].secure, &options, &question.target());
        let head = Message::read_head(&mut head.replace('\n', "\r\n").as_bytes())?;
        match body {
            Some(body) => Ok(Message { body, ..head }),
            None => Err(Break { error: io::Error::other("curl failed"), response: Some(head.into()) }),
        }
    }

    fn read(&mut self, question: &Question, pki: Option<&Pki>) -> Verdict {
        let world = &self.run.world;
        let oracle = Oracle { world, question, promised: world.promised(self.node) };
        let result = match pki {
            Some(pki) => Some(self.ask_over_tls(pki, question)),
            None => self.ask(&question.request()),
        };
        match result {
            None => Ok(()),
            Some(Ok(response)) => {
                oracle.judge(&response).map_err(|complaint| format!("{complaint}{response:?}"))?;
                self.run.tally.count(&response);
                Ok(())
            }
            Some(Err(Break { error, response })) if is_hang(&error) => Err(format!("it hung: {response:?}")),
            Some(Err(Break { error, response })) => oracle
                .judge_break(response.as_deref())
                .map_err(|complaint| format!("{complaint}: {error}, after {response:?}")),
        }
    }

    fn depart(&mut self, question: &Question) -> Verdict {
        let opened = Instant::now();
        let result = Connection::open(self.run.nodes[self.node].plain, None)
            .and_then(|connection| connection.ask_and_leave(&question.request(), &mut self.dice));
        // It waits for nothing, and would otherwise crowd the others out.
        std::thread::sleep(Duration::from_millis(10));
        let result = self.unless_killed(opened, result.map_err(Break::from)).transpose();
        result.map(drop).map_err(|broken| format!("before it left: {}", broken.error))
    }

    /// The origin never fails a write.
    fn write(&mut self, url: usize) -> Verdict {
        let Some(result) = self.ask(&format!("POST {}", path(url))) else { return Ok(()) };
        let response = result.map_err(|broken| format!("a POST broke: {}", broken.error))?;
        let version = response.field("X-Version").ok_or_else(|| format!("a POST failed: {response:?}"))?;
        self.run.world.acknowledge(self.node, url, None, version.parse().unwrap());
        Ok(())
    }

    fn purge(&mut self, url: usize) -> Verdict {
        let world = &self.run.world;
        let path = path(url);
        let directory = url % DIRECTORIES;
        let tag_of = |url: usize| world.resources[url].tag(world.version(url));
        let tag = tag_of(url);
        let (query, only_tag, covers): (_, _, &dyn Fn(&usize) -> bool) = match self.dice.below(40) {
            0 => ("all=1".into(), None, &|_| true),
            1..13 => (format!("tag=tag{tag}"), Some(tag), &|_| true),
            13..17 => (format!("prefix=/{directory}/"), None, &|other| other % DIRECTORIES == directory),
            17..21 => (format!("tag=tag{tag}&soft=1"), None, &|_| false),
            21..27 => (format!("url={path}"), None, &|other| *other == url),
            _ => (format!("url=http://site.test{path}&url=https://site.test{path}"), None, &|other| {
                *other == url
            }),
        };
        // What is purged changes first, so that its return would show. A URL that has another tag by now still
        // loses its older versions with this one.
        let outdate = |url| match only_tag.is_none_or(|tag| tag == tag_of(url)) {
            true => (url, world.change(url)),
            false => (url, world.version(url)),
        };
        let present: Vec<_> = (0..URLS).filter(covers).map(outdate).collect();
        let opened = Instant::now();
        let node = &self.run.nodes[self.node];
        let (address, request) = match only_tag.filter(|_| world.features.has(Feature::Application)) {
            Some(tag) => (node.plain, format!("BAN /\nX-Cache-Tags: (^|,)(tag{tag})(,|$)")),
            None => (node.admin, format!("POST /purge?{query}\nHost: localhost")),
        };
        let result = Connection::open(address, None)
            .map_err(Break::from)
            .and_then(|mut connection| connection.ask(&request));
        let Some(result) = self.unless_killed(opened, result) else { return Ok(()) };
        let response = result.map_err(|broken| format!("the purge {query} broke: {}", broken.error))?;
        match response.status() {
            200 => present
                .iter()
                .for_each(|&(url, version)| world.acknowledge(self.node, url, only_tag, version)),
            // A busy machine's disk was slow to record it, so nothing is promised.
            503 if world.features.has(Feature::Disk) => {}
            _ => return Err(format!("the purge {query} failed: {response:?}")),
        }
        Ok(())
    }
}
