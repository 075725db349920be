//! Scripts in which the test plays the node and the clock.

mod large_reads;
mod overload;

use std::sync::Arc;
use std::time::Duration;

use super::*;
use crate::client::completion::Completion;
use crate::client::group::{Charge, Draft, Tail};
use crate::client::pending::Claim;
use crate::client::reply::{self, Decode};
use crate::limits::{CONNECTION_QUERIES_MAX, SESSION_IDLE_MAX, SESSION_WINDOW};
use crate::protocol::{Answer, Batch, Blob, Command, Found, Outcome, SessionId, Verdict};
use crate::{Error, ErrorKind, Offset, Page, Pending};

const TIMEOUT: Duration = Duration::from_secs(10);
const NONE: [&str; 0] = [];

struct Script {
    session: Session,
    now: Instant,
    serial: u64,
    id: SessionId,
    /// Every batch sent, but for openings.
    sent: Vec<Batch>,
}

impl Script {
    fn new() -> Self {
        Self {
            session: Session::new(1),
            now: Instant::now(),
            serial: 0,
            id: SessionId(0),
            sent: Vec::new(),
        }
    }

    fn call<T>(&mut self, kind: Kind, builder: BatchBuilder, decode: Decode<T>) -> Pending<T> {
        let completion = self.push(kind, builder);
        claim(&completion, 0, decode)
    }

    fn push(&mut self, kind: Kind, builder: BatchBuilder) -> Arc<Completion> {
        let completion = Arc::new(Completion::new(&kind));
        let draft = Draft {
            kind,
            builder,
            timeout: TIMEOUT,
            completion: completion.clone(),
            charge: Charge::default(),
        };
        self.serial += 1;
        self.session.push(draft.seal(self.now, self.serial));
        completion
    }

    fn put_value(&mut self, key: &str, value: &[u8]) -> Pending<()> {
        let (key, mut builder) = (key.as_bytes(), BatchBuilder::default());
        builder.push(Command::Put { key, value });
        self.call(Kind::Write, builder, reply::stored)
    }

    fn put(&mut self, key: &str) -> Pending<()> {
        self.put_value(key, b"")
    }

    /// Sends each put in a batch of its own.
    fn put_each<const N: usize>(&mut self, keys: [&str; N]) -> [Pending<()>; N] {
        keys.map(|key| {
            let pending = self.put(key);
            assert_eq!(self.send(), [key]);
            pending
        })
    }

    fn get(&mut self, key: &str) -> Pending<Option<bytes::Bytes>> {
        let [get] = self.get_together([key]);
        get
    }

    /// Makes one group of the gets.
    fn get_together<const N: usize>(
        &mut self,
        keys: [&str; N],
    ) -> [Pending<Option<bytes::Bytes>>; N] {
        let mut builder = BatchBuilder::default();
        for key in keys.map(str::as_bytes) {
            builder.push(Command::Get { key });
        }
        let completion = self.push(Kind::Read, builder);
        std::array::from_fn(|command| claim(&completion, command as u32, reply::value))
    }

    fn follow(&mut self, stream: &str) -> Pending<Page> {
        let kind = Kind::Follow(Box::new(Tail {
            stream: stream.into(),
            from: Offset(7),
            limit: 2,
        }));
        self.call(kind, BatchBuilder::default(), reply::page)
    }

    /// Grants openings, and returns the names in each other batch that goes out.
    fn send(&mut self) -> Vec<String> {
        let start = self.sent.len();
        while let Some(Request::Batch(batch)) = self.session.poll_request(self.now) {
            if let Origin::Open { nonce } = batch.origin() {
                self.id.0 += 1;
                let opened = Response::Written(WriteId::Nonce(nonce), Verdict::Opened(self.id));
                assert_eq!(self.session.handle(self.now, opened), Ok(true));
            } else {
                let batch = Batch::validate(batch.blob().clone()).unwrap();
                self.sent.push(batch);
            }
        }
        let names = |batch: &Batch| {
            let names = batch.commands().flat_map(|command| command.name());
            String::from_utf8(names.copied().collect()).unwrap()
        };
        self.sent[start..].iter().map(names).collect()
    }

    fn verdict(&mut self, sequence: u64, verdict: Verdict) -> Result<bool, WireError> {
        let id = WriteId::Session(self.id, sequence);
        self.session
            .handle(self.now, Response::Written(id, verdict))
    }

    fn apply(&mut self, sequence: u64, commands: usize) {
        let applied = Verdict::Applied(vec![Outcome::Stored; commands]);
        assert_eq!(self.verdict(sequence, applied), Ok(true));
    }

    /// Answers the latest query, with one byte for each item.
    fn answer(&mut self, found: &[Found]) -> Result<bool, WireError> {
        let id = self.session.last_query_id;
        let items: usize = found.iter().map(|found| found.items()).sum();
        let answer = Answer {
            id,
            found: found.to_vec(),
            ends: (1..=items as u32).collect(),
            bytes: Blob::new(vec![b'x'; items]),
        };
        self.session.handle(self.now, Response::Answer(answer))
    }

    fn pass(&mut self, time: Duration) {
        self.now += time;
        self.session.sweep(self.now, Cause::Deadline("why".into()));
    }
}

fn claim<T>(completion: &Arc<Completion>, command: u32, decode: Decode<T>) -> Pending<T> {
    let claim = Claim {
        completion: completion.clone(),
        command,
        place: 0,
    };
    Pending::new(Ok(claim), decode)
}

/// A result that must already be there.
fn ready<T>(pending: Pending<T>) -> Result<T, Error> {
    assert!(pending.is_ready());
    pending.wait()
}

fn failure<T: std::fmt::Debug>(pending: Pending<T>) -> (ErrorKind, bool) {
    let error = ready(pending).unwrap_err();
    (error.kind(), error.outcome_unknown())
}

fn records(first: u64, count: u32) -> Found {
    let (first, end) = (Offset(first), Offset(9));
    Found::Records { first, count, end }
}

#[test]
fn calls_gather_behind_a_few_small_batches() {
    let mut script = Script::new();
    let _first = script.put_each(["a", "b", "c", "d"]);
    let later = ["e", "f", "g"].map(|key| script.put(key));
    assert!(!script.session.is_hungry());
    assert_eq!(script.send(), NONE);
    script.apply(0, 1);
    assert_eq!(script.send(), ["efg"]);
    script.apply(4, 3);
    assert_eq!(later.map(ready), [Ok(()), Ok(()), Ok(())]);
}

#[test]
fn the_window_starts_at_the_oldest_unanswered_batch() {
    let mut script = Script::new();
    let _oldest = script.put_each(["a"]);
    for sequence in 1..SESSION_WINDOW {
        let _answered = script.put_each(["b"]);
        script.apply(sequence, 1);
    }
    let _outside = script.put("c");
    assert_eq!(script.send(), NONE);
    script.apply(0, 1);
    assert_eq!(script.send(), ["c"]);
}

#[test]
fn the_window_is_bounded_in_bytes() {
    let mut script = Script::new();
    let _puts = ["a", "b", "c", "d"].map(|key| script.put_value(key, &vec![0; 3 << 20]));
    assert_eq!(script.send(), ["a", "b", "c"]);
    script.apply(1, 1);
    assert_eq!(script.send(), ["d"]);
}

#[test]
fn reads_and_writes_wait_for_each_other() {
    let mut script = Script::new();
    let _before = script.put("a");
    let gets = [script.get("b"), script.get("c")];
    let _after = script.put("d");
    assert_eq!(script.send(), ["a"]);
    script.apply(0, 1);
    assert_eq!(script.send(), ["bc"]);
    assert_eq!(script.answer(&[Found::Nothing]), Ok(true));
    assert_eq!(script.send(), NONE);
    assert_eq!(script.answer(&[Found::Value]), Ok(true));
    assert_eq!(script.send(), ["d"]);
    assert_eq!(gets.map(ready), [Ok(None), Ok(Some("x".into()))]);
}

#[test]
fn a_follow_waits_for_earlier_writes_and_holds_up_nothing() {
    let mut script = Script::new();
    let _before = script.put_each(["a"]);
    let follow = script.follow("s");
    let _after = script.put_each(["b"]);
    script.apply(0, 1);
    assert_eq!(script.send(), ["s"]);
    script.answer(&[records(7, 0)]).unwrap();
    assert_eq!(script.send(), ["s"]);
    script.answer(&[records(7, 2)]).unwrap();
    assert_eq!(ready(follow).unwrap().next_offset(), Offset(9));
}

#[test]
fn a_follow_ends_empty_only_if_the_cluster_is_answering() {
    for (silence, answering) in [(TIMEOUT / 20, true), (TIMEOUT / 2, false)] {
        let mut script = Script::new();
        let follow = script.follow("s");
        script.send();
        script.pass(TIMEOUT - silence);
        script.answer(&[Found::Nothing]).unwrap();
        assert!(!follow.is_ready());
        script.pass(silence);
        let result = ready(follow).map(|page| (page.next_offset(), page.exists()));
        let expected = answering.then_some((Offset(7), false));
        let expected = expected.ok_or(ErrorKind::Timeout);
        assert_eq!(result.map_err(|error| error.kind()), expected);
    }
}

#[test]
fn follows_leave_room_for_reads_within_the_connections_limit() {
    let mut script = Script::new();
    let _follows = Vec::from_iter((0..2 * CONNECTION_QUERIES_MAX).map(|_| script.follow("s")));
    assert!((1..CONNECTION_QUERIES_MAX).contains(&script.send().len()));
    let _get = script.get("k");
    assert_eq!(script.send(), ["k"]);
}

#[test]
fn a_new_connection_gets_the_same_bytes_of_what_is_unanswered() {
    let mut script = Script::new();
    let _puts = script.put_each(["a", "b", "c"]);
    script.apply(1, 1);
    script.session.handle_disconnected();
    assert_eq!(script.send(), ["a", "c"]);
    assert_eq!(script.sent[3], script.sent[0]);
    assert_eq!(script.sent[4], script.sent[2]);
}

#[test]
fn a_gap_makes_each_batch_go_again_once() {
    let mut script = Script::new();
    let _puts = script.put_each(["a", "b", "c", "d"]);
    let mut resent = Vec::new();
    for sequence in [2, 3] {
        let gap = Verdict::OutOfOrder { expected: 1 };
        assert_eq!(script.verdict(sequence, gap), Ok(true));
        resent.extend(script.send());
    }
    assert_eq!(resent, ["b", "c", "d"]);
}

#[test]
fn a_node_that_says_it_is_working_is_not_silent() {
    let mut script = Script::new();
    let (_pending, sent_at) = (script.put_each(["a"]), script.now);
    script.pass(Duration::from_millis(1));
    assert_eq!(script.session.unanswered_since(), Some(sent_at));
    script
        .session
        .handle(script.now, Response::Working)
        .unwrap();
    assert_eq!(script.session.unanswered_since(), Some(script.now));
}

#[test]
fn a_deadline_drops_what_was_not_sent_and_keeps_retrying_what_was() {
    let mut script = Script::new();
    let [sent] = script.put_each(["a"]);
    let (read, unsent) = (script.get("b"), script.put("c"));
    script.pass(TIMEOUT - Duration::from_nanos(1));
    assert!(!sent.is_ready() && !read.is_ready() && !unsent.is_ready());
    let _later = script.put("d");
    script.pass(Duration::from_nanos(1));
    assert_eq!(failure(sent), (ErrorKind::Timeout, true));
    assert_eq!(failure(read), (ErrorKind::Timeout, false));
    assert_eq!(failure(unsent), (ErrorKind::Timeout, false));
    script.session.handle_disconnected();
    assert_eq!(script.send(), ["a", "d"]);
}

#[test]
fn groups_in_one_batch_keep_their_own_deadlines() {
    let mut script = Script::new();
    let early = script.put("a");
    script.pass(TIMEOUT / 2);
    let late = script.put("b");
    assert_eq!(script.send(), ["ab"]);
    script.pass(TIMEOUT / 2);
    assert_eq!(
        script.session.next_deadline(),
        Some(script.now + TIMEOUT / 2)
    );
    script.apply(0, 2);
    assert_eq!(failure(early), (ErrorKind::Timeout, true));
    assert_eq!(ready(late), Ok(()));
}

#[test]
fn an_expired_session_is_replaced_once_every_batch_has_its_verdict() {
    let mut script = Script::new();
    let [a, b, c] = script.put_each(["a", "b", "c"]);
    script.verdict(2, Verdict::SessionExpired).unwrap();
    script.verdict(1, Verdict::SessionExpired).unwrap();
    let d = script.put("d");
    assert_eq!(script.send(), NONE);
    script.apply(0, 1);
    assert_eq!(script.send(), ["bcd"]);
    assert_eq!(script.id, SessionId(2));
    script.apply(0, 3);
    assert!([a, b, c, d].map(ready).iter().all(Result::is_ok));
}

#[test]
fn an_idle_session_is_replaced_before_it_can_expire_unless_a_write_is_in_doubt() {
    let mut script = Script::new();
    for sequence in 0..5 {
        let _steady = script.put_each(["a"]);
        script.apply(sequence, 1);
        script.pass(SESSION_IDLE_MAX / 4);
    }
    let _unanswered = script.put_each(["b"]);
    script.pass(SESSION_IDLE_MAX);
    let _behind = script.put_each(["c"]);
    assert_eq!(script.id, SessionId(1));
    script.apply(5, 1);
    script.apply(6, 1);

    script.pass(SESSION_IDLE_MAX * 3 / 4);
    let [put] = script.put_each(["d"]);
    assert_eq!(script.id, SessionId(2));
    script.apply(0, 1);
    assert_eq!(ready(put), Ok(()));
}

#[test]
fn a_write_that_may_have_applied_is_not_repeated_in_a_new_session() {
    let mut script = Script::new();
    let [doubtful] = script.put_each(["a"]);
    script.session.handle_disconnected();
    let _certain = script.put("b");
    assert_eq!(script.send(), ["a", "b"]);
    script.verdict(0, Verdict::SessionExpired).unwrap();
    script.verdict(1, Verdict::SessionExpired).unwrap();
    assert_eq!(failure(doubtful), (ErrorKind::SessionExpired, true));
    assert_eq!(script.send(), ["b"]);
}

#[test]
fn a_write_that_came_out_of_order_may_have_applied() {
    let mut script = Script::new();
    let [_a, b] = script.put_each(["a", "b"]);
    script.apply(0, 1);
    let gap = Verdict::OutOfOrder { expected: 0 };
    script.verdict(1, gap).unwrap();
    assert_eq!(script.send(), ["b"]);
    script.verdict(1, Verdict::SessionExpired).unwrap();
    assert_eq!(script.send(), NONE);
    assert_eq!(failure(b), (ErrorKind::SessionExpired, true));
}

#[test]
fn answers_to_follows_do_not_hide_a_stuck_write() {
    let mut script = Script::new();
    let (_follow, _put) = (script.follow("s"), script.put("a"));
    script.send();
    let sent_at = script.now;
    script.pass(TIMEOUT / 2);
    script.answer(&[Found::Nothing]).unwrap();
    script.send();
    assert_eq!(script.session.unanswered_since(), Some(sent_at));
}

#[test]
fn replies_that_do_not_fit_are_refused_or_ignored() {
    let mut script = Script::new();
    let [put] = script.put_each(["a"]);
    assert_eq!(script.verdict(0, Verdict::Forgotten), Ok(false));
    assert_eq!(script.verdict(u64::MAX, Verdict::SessionExpired), Ok(false));
    assert!(script.verdict(0, Verdict::Applied(Vec::new())).is_err());
    assert!(script.verdict(0, Verdict::Opened(SessionId(9))).is_err());
    let wrong_kind = Verdict::Applied(vec![Outcome::Deleted(true)]);
    assert_eq!(script.verdict(0, wrong_kind.clone()), Ok(true));
    assert_eq!(script.verdict(0, wrong_kind), Ok(false));
    assert_eq!(failure(put), (ErrorKind::Protocol, true));

    let follow = script.follow("s");
    script.send();
    for found in [
        &[][..],
        &[Found::Value],
        &[Found::Nothing, Found::Nothing],
        &[records(6, 1)],
        &[records(7, 3)],
        &[records(u64::MAX, 1)],
    ] {
        assert!(script.answer(found).is_err(), "{found:?}");
    }
    assert!(!follow.is_ready());

    let last = reply::Reply::Written(Outcome::Appended(Offset(u64::MAX)));
    assert_eq!(reply::appended(&last, 1), None);
}
