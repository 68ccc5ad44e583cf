//! The oracle refuses what it should, which no passing run can show.

use std::time::Instant;

use super::faults::Cause;
use super::features::Features;
use super::oracle::Oracle;
use super::resource::{LARGE, Stamp};
use super::world::{Question, World};
use crate::harness::Message;

fn world() -> World {
    World::new(0, Features::all(), 1)
}

fn question(url: usize) -> Question {
    Question {
        number: 1,
        url,
        variant: 0,
        user: 1,
        coding: "identity",
        range: None,
        is_tracked: false,
        began: Instant::now(),
    }
}

fn oracle<'a>(world: &'a World, question: &'a Question) -> Oracle<'a> {
    Oracle { world, question, promised: world.promised(0) }
}

fn response(status: u16, stamp: Stamp, body: Vec<u8>) -> Message {
    let fields = vec![("X-Stamp".into(), stamp.to_string())];
    Message { line: format!("HTTP/1.1 {status}"), fields, body, ..Message::default() }
}

fn whole(world: &World, url: usize, stamp: Stamp) -> Message {
    response(200, stamp, world.resources[url].halves(stamp).concat())
}

#[test]
fn an_error_needs_its_own_cause_in_a_fetch_for_this_request() {
    let world = world();
    let question = question(5);
    let error = response(502, Stamp::default(), Vec::new());
    world.faults.record(Cause::HangUp, 6, 1);
    world.faults.record(Cause::HangUp, 5, 2);
    world.faults.record(Cause::ServerError, 5, 1);
    assert!(oracle(&world, &question).judge(&error).is_err());
    world.faults.record(Cause::HangUp, 5, 1);
    assert_eq!(oracle(&world, &question).judge(&error), Ok(()));
}

#[test]
fn a_break_needs_a_cut_in_that_body_or_a_slice_of_another_version() {
    let world = world();
    let question = question(LARGE[0]);
    let oracle = oracle(&world, &question);
    let head = response(200, Stamp::default(), Vec::new());
    world.faults.record(Cause::CutBody, LARGE[0], 2);
    world.faults.record(Cause::SliceOf(Stamp::default()), LARGE[0], 1);
    assert!(oracle.judge_break(Some(&head)).is_err());
    let mut cut = head.clone();
    cut.fields.push(("X-Cut".into(), "2".into()));
    assert_eq!(oracle.judge_break(Some(&cut)), Ok(()));
    world.faults.record(Cause::SliceOf(Stamp { version: 1, ..Stamp::default() }), LARGE[0], 1);
    assert_eq!(oracle.judge_break(Some(&head)), Ok(()));
}

#[test]
fn a_purge_by_tag_bars_only_the_older_versions_with_that_tag() {
    let world = world();
    let question = question(5);
    world.change(5);
    let present = world.change(5);
    world.acknowledge(0, 5, Some(world.resources[5].tag(0)), present);
    let is_allowed = |version| {
        oracle(&world, &question).judge(&whole(&world, 5, Stamp { version, ..Stamp::default() })).is_ok()
    };
    assert_eq!([0, 1, 2, 3].map(is_allowed), [false, true, true, false]);
}

#[test]
fn another_users_fragment_is_refused() {
    let world = world();
    let question = question(12);
    let is_allowed = |user| {
        let personal = whole(&world, 9, Stamp { user, ..Stamp::default() });
        let fragments = [personal.body, whole(&world, 13, Stamp::default()).body].concat();
        let page = world.resources[12].halves(Stamp::default()).join(&fragments[..]);
        oracle(&world, &question).judge(&response(200, Stamp::default(), page)).is_ok()
    };
    assert_eq!([0, 1, 2].map(is_allowed), [false, true, false]);
}
