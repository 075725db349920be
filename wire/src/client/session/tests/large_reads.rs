//! Queries whose results take many answers.

use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Wake, Waker};

use bytes::Bytes;

use super::*;

impl Script {
    /// Answers the latest query's next get. The bytes returned are unique once the client has let go.
    fn answer_value(&mut self, length: usize) -> Bytes {
        let value = Bytes::from(vec![b'x'; length]);
        let answer = Response::Answer(Answer {
            id: self.session.last_query_id,
            found: vec![Found::Value],
            ends: vec![length as u32],
            bytes: Blob::new(value.clone()),
        });
        assert_eq!(self.session.handle(self.now, answer), Ok(true));
        value
    }
}

#[derive(Default)]
struct Woken(AtomicBool);

impl Wake for Woken {
    fn wake(self: Arc<Self>) {
        self.0.store(true, Ordering::Relaxed);
    }
}

#[test]
fn each_call_ends_with_its_own_answer() {
    let mut script = Script::new();
    let mut gets = script.get_together(["a", "b"]);
    let woken = gets.each_mut().map(|get| {
        let woken = Arc::new(Woken::default());
        let waker = Waker::from(woken.clone());
        let polled = std::pin::Pin::new(get).poll(&mut Context::from_waker(&waker));
        assert!(polled.is_pending());
        woken
    });
    let woken = || {
        woken
            .each_ref()
            .map(|woken| woken.0.load(Ordering::Relaxed))
    };
    script.send();
    let (answered_at, value) = (script.now, script.answer_value(3));
    assert_eq!(gets.each_ref().map(Pending::is_ready), [true, false]);
    assert_eq!(woken(), [true, false]);

    script.pass(TIMEOUT);
    assert_eq!(woken(), [true, true]);
    let [a, b] = gets;
    assert_eq!(a.finished_at(), Some(answered_at));
    assert_eq!(ready(a), Ok(Some(value)));
    assert_eq!(failure(b), (ErrorKind::Timeout, false));
}

#[test]
fn a_value_is_kept_only_for_a_call_that_can_still_take_it() {
    let mut script = Script::new();
    let [taken, dropped, _expired, _unanswered] = script.get_together(["a", "b", "c", "d"]);
    script.send();
    let value = script.answer_value(3);
    assert!(!value.is_unique());
    ready(taken).unwrap();
    assert!(value.is_unique());

    drop(dropped);
    assert!(script.answer_value(3).is_unique());
    script.pass(TIMEOUT);
    assert!(script.answer_value(3).is_unique());
}

#[test]
fn a_new_connection_is_asked_only_for_what_is_still_awaited() {
    let mut script = Script::new();
    let _expired = script.get_together(["a", "b"]);
    script.pass(TIMEOUT / 2);
    let [c, d] = script.get_together(["c", "d"]);
    let e = script.get("e");
    assert_eq!(script.send(), ["abcde"]);
    script.answer(&[Found::Nothing]).unwrap();
    script.pass(TIMEOUT / 2);
    script.session.handle_disconnected();
    assert_eq!(script.send(), ["cde"]);
    script.answer(&[Found::Nothing]).unwrap();
    script.session.handle_disconnected();
    assert_eq!(script.send(), ["de"]);
    script.answer(&[Found::Value, Found::Nothing]).unwrap();
    let expected = [Ok(None), Ok(Some("x".into())), Ok(None)];
    assert_eq!([c, d, e].map(ready), expected);
    assert!(script.session.is_at_rest());
}

#[test]
fn only_answers_that_nobody_awaits_clog_a_connection() {
    let mut script = Script::new();
    let _gets = script.get_together(["k"; 20]);
    script.send();
    let clogged_after_each = |script: &mut Script| {
        [(); 5].map(|()| {
            script.answer_value(4 << 20);
            script.session.is_clogged()
        })
    };
    assert_eq!(clogged_after_each(&mut script), [false; 5]);
    script.pass(TIMEOUT);
    let clogged = clogged_after_each(&mut script);
    assert_eq!(clogged, [false, false, false, false, true]);
    script.session.handle_disconnected();
    assert!(!script.session.is_clogged() && !script.session.has_work());
}
