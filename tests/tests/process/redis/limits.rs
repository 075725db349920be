//! Bad input in the Redis protocol, and clients at its limits.

use rota_engine::local::LocalCluster;
use rota_wire::limits::RECORD_BYTES_MAX;

use super::Redis;
use super::connection::{Reply, encode};
use crate::support::{Mode, Sandbox, assert_closed, random_bytes};

#[test]
fn malformed_requests_get_the_protocol_error_after_the_earlier_replies() {
    let sandbox = Sandbox::new();
    let cluster = sandbox.cluster(Mode::DEFAULT, 1, 1);
    for (bytes, problem) in [
        (&b"*3000000000\r\n"[..], "invalid multibulk length"),
        (b"*1\r\n$500000000\r\n", "invalid bulk length"),
        (b"*1\r\nPING\r\n", "expected '$', got 'P'"),
        (b"GET \"k\r\n", "unbalanced quotes in request"),
        (&[b'a'; 100_000], "too big inline request"),
    ] {
        let mut redis = Redis::at(&cluster, 1);
        redis.write(&[b"SET k v\r\n", bytes].concat());
        assert_eq!(redis.reply().to_string(), "+OK");
        assert_eq!(
            redis.reply().to_string(),
            format!("-ERR Protocol error: {problem}")
        );
        assert_closed(redis.try_reply());
    }
    let mut browser = Redis::at(&cluster, 1);
    browser.write(b"POST / HTTP/1.1\r\nHost: rota\r\n\r\nFLUSHALL\r\n");
    assert_closed(browser.try_reply());

    let mut redis = Redis::at(&cluster, 1);
    let forged = redis.call_with(&[b"no\r\n+OK", b"x"]).to_string();
    assert_eq!(
        forged,
        "-ERR unknown command 'no  +OK', with args beginning with: 'x' "
    );
    assert!(
        redis
            .call_with(&[b"SET", &[b'k'; 1025], b"v"])
            .text()
            .contains("over the limit of 1024")
    );
    let largest = random_bytes(RECORD_BYTES_MAX);
    assert!(
        redis
            .call_with(&[b"XADD", b"s", b"*", b"f", &largest])
            .text()
            .contains("over the limit")
    );
    redis.call_with(&[b"SET", b"k", &largest]);
    assert!(redis.call("GET k") == Reply::String(largest.clone()));
    redis.run("MULTI");
    let queued = [(); 3].map(|()| redis.call_with(&[b"SET", b"q", &largest[1000..]]).text());
    assert_eq!(
        queued[1..],
        [
            "QUEUED",
            "ERR the transaction is over the limit of 8388608 bytes"
        ]
    );
    assert!(
        redis
            .run("EXEC; EXISTS q")
            .ends_with("previous errors.; :0")
    );
    cluster.stop().unwrap();
}

#[test]
fn a_client_may_stay_silent_and_may_write_a_whole_pipeline_before_it_reads() {
    const COMMANDS: usize = 40_000;
    let sandbox = Sandbox::new();
    let cluster = sandbox.cluster(Mode::DEFAULT, 1, 2);
    let (mut silent, mut redis) = (Redis::at(&cluster, 1), Redis::at(&cluster, 1));
    let (start, value) = (std::time::Instant::now(), random_bytes(1000));
    redis.write(&encode(&[&b"GETSET"[..], b"k", &value]).repeat(COMMANDS));
    redis.reply();
    assert!((1..COMMANDS).all(|_| redis.reply() == Reply::String(value.clone())));
    // A native client has three seconds for its preamble.
    std::thread::sleep(std::time::Duration::from_secs(4).saturating_sub(start.elapsed()));
    assert_eq!(silent.run("PING"), "+PONG");
    cluster.stop().unwrap();
}

#[test]
fn at_the_limit_in_memory_only_what_would_add_to_it_is_refused() {
    let sandbox = Sandbox::new();
    let mut options = sandbox.options(Mode::DEFAULT, 1, 1);
    options.memory_bytes_max = 1 << 20;
    let cluster = LocalCluster::start(options).unwrap();
    let mut redis = Redis::at(&cluster, 1);
    redis.run(
        "XADD s 1-1 f v; XADD s 1-2 f v; XGROUP CREATE s g 0; \
         XREADGROUP GROUP g c COUNT 1 STREAMS s >",
    );
    redis.call_with(&[b"SET", b"large", &[0; 1 << 20]]);
    for refused in [
        "SET k v",
        "XADD s * f v",
        "XREADGROUP GROUP g c STREAMS s >",
    ] {
        assert!(redis.run(refused).starts_with("-OOM"), "{refused}");
    }
    assert!(
        redis
            .run("MULTI; DEL s; INCR n; EXEC")
            .contains("-EXECABORT Transaction discarded because of: OOM")
    );
    assert_eq!(
        redis.run("XREADGROUP GROUP g c STREAMS s 0; XACK s g 1-1; DEL large; SET k v"),
        "[[s [[1-1 [f v]]]]]; :1; :1; +OK"
    );
}

#[test]
fn a_command_that_arrives_while_a_reply_is_held_up_is_answered() {
    let sandbox = Sandbox::new();
    let cluster = sandbox.cluster(Mode::DEFAULT, 1, 1);
    let (mut redis, value) = (Redis::at(&cluster, 1), random_bytes(RECORD_BYTES_MAX));
    redis.call_with(&[b"SET", b"k", &value]);
    redis.write(&b"GET k\r\n".repeat(8));
    assert!(redis.reply() == Reply::String(value.clone()));
    redis.write(b"PING\r\n");
    std::thread::sleep(std::time::Duration::from_millis(100));
    assert!((1..8).all(|_| redis.reply() == Reply::String(value.clone())));
    assert_eq!(redis.reply().to_string(), "+PONG");
}

#[test]
fn a_small_command_cannot_take_much_memory() {
    let sandbox = Sandbox::new();
    let mut options = sandbox.options(Mode::DEFAULT, 1, 1);
    options.memory_bytes_max = 1 << 20;
    let cluster = LocalCluster::start(options).unwrap();
    let mut redis = Redis::at(&cluster, 1);
    redis.write(&b"XADD s * f v\r\n".repeat(2000));
    (0..2000).for_each(|_| drop(redis.reply()));
    let long = "c".repeat(1024);
    redis.run(&format!(
        "XGROUP CREATE s g 0; XGROUP CREATECONSUMER s g {long}; XREADGROUP GROUP g a STREAMS s >"
    ));

    let many = format!(
        "XREADGROUP GROUP g a STREAMS {}{}",
        "s ".repeat(1000),
        "0 ".repeat(1000)
    );
    assert_eq!(redis.run(&many).matches("[f v]").count(), 100_000);

    let claimed = redis.run(&format!("XAUTOCLAIM s g {long} 0 0 COUNT 2000 JUSTID"));
    assert!(
        (100..1000).contains(&claimed.matches('-').count()),
        "{claimed}"
    );

    let words = [
        &[&b"COMMAND"[..], b"DOCS"][..],
        &vec![&b"xgroup"[..]; 200_000],
    ]
    .concat();
    redis.write(&[encode(&words), b"PING\r\n".to_vec()].concat());
    assert!(redis.reply().text().contains("over the limit"));
    assert_eq!(redis.reply().to_string(), "+PONG");
}
