//! A cluster that is offered more than it can serve.

use super::*;

const STEP: Duration = Duration::from_millis(100);

/// A value that makes a batch of its own.
static LARGE: [u8; 200 << 10] = [0; _];

#[test]
fn at_ten_times_the_load_what_is_sent_is_answered_in_time() {
    const STEPS: u64 = 300;
    let mut script = Script::new();
    let mut puts = VecDeque::new();
    let (mut useful, mut refused) = (0, 0);
    // The node answers one batch in three steps.
    for step in 0..3 * STEPS {
        let count = if step % 3 == 0 { 4 } else { 3 };
        puts.extend((0..count).map(|_| script.put_value("k", &LARGE)));
        script.send();
        script.pass(STEP);
        if step % 3 == 2 {
            script.apply(step / 3, 1);
        }
        while let Some(put) = puts.pop_front_if(|put| put.is_ready()) {
            match put.wait() {
                Ok(()) => useful += 1,
                Err(error) => {
                    refused +=
                        u64::from(error.kind() == ErrorKind::Busy && !error.outcome_unknown())
                }
            }
        }
    }
    assert!(useful > STEPS * 9 / 10, "{useful} of {STEPS} were in time");
    assert!(refused > 7 * STEPS, "{refused} were refused");
}

#[test]
fn one_slow_round_trip_sheds_nothing() {
    let mut script = Script::new();
    let _sent = script.put_each(["a", "b", "c", "d"]);
    let _old = script.put("e");
    script.pass(TIMEOUT - STEP);
    let _new = script.put("f");
    (0..4).for_each(|sequence| script.apply(sequence, 1));
    assert_eq!(script.send(), ["ef"]);
}
