//! One stream, and one consumer group, through both protocols and the command line.

use std::time::Duration;

use rota_wire::{ErrorKind, NodeId, Offset};
use serde_json::json;

use super::Redis;
use super::connection::{Reply, encode};
use crate::support::{Mode, PATIENCE, Sandbox, client_of, eventually, random_bytes, status_of};

#[test]
fn records_and_entries_are_the_same_things() {
    let sandbox = Sandbox::new();
    let cluster = sandbox.cluster(Mode::DEFAULT, 1, 2);
    let (client, mut redis) = (client_of(&cluster, NodeId(1)), Redis::at(&cluster, 1));
    client.append_batch("s", ["a", "b"]).wait().unwrap();
    let followed = client.follow("s", Offset(2), 9);
    redis.run("XADD s 7-7 data c; XADD s 8-8 f v");
    assert_eq!(
        followed.wait().unwrap().iter().next(),
        Some((Offset(2), &b"c"[..]))
    );
    assert_eq!(client.append("s", "e").wait().unwrap(), Offset(4));
    assert_eq!(
        redis.run("XRANGE s - +"),
        "[[0-1 [data a]] [0-2 [data b]] [7-7 [data c]] [8-8 [f v]] [8-9 [data e]]]"
    );

    redis.run("XDEL s 0-2 7-7");
    assert_eq!(
        sandbox
            .rota(&["read", "s", "--limit", "3"])
            .at(&cluster)
            .text(),
        "a\n*2\r\n$1\r\nf\r\n$1\r\nv\r\n\ne\n"
    );
    client.trim("s", Offset(1)).wait().unwrap();
    assert_eq!(redis.run("XLEN s; XTRIM s MAXLEN 1"), ":2; :1");
    let trimmed = client.read("s", Offset(0), 1).wait().unwrap_err().kind();
    assert_eq!(trimmed, ErrorKind::Trimmed { oldest: Offset(4) });

    client.put("k", "41").wait().unwrap();
    assert_eq!(redis.run("INCR k; DEL s"), ":42; :1");
    assert_eq!(client.get("k").wait().unwrap().unwrap(), "42");
    assert_eq!(client.append("s", "anew").wait().unwrap(), Offset(0));
}

#[test]
fn a_group_is_shared_by_native_and_redis_consumers() {
    let sandbox = Sandbox::new();
    let mut cluster = sandbox.cluster(Mode::DEFAULT, 3, 1);
    let (client, mut redis) = (client_of(&cluster, NodeId(1)), Redis::at(&cluster, 2));
    let mut ann = client.consumer("s", "g", "ann");
    assert_eq!(
        ann.receive_blocking(1, Duration::ZERO).unwrap_err().kind(),
        ErrorKind::NoGroup
    );
    client
        .append_batch("s", ["a", "b", "c", "d"])
        .wait()
        .unwrap();
    assert!(
        client
            .create_group("s", "g", Some(Offset(1)))
            .wait()
            .unwrap()
    );
    assert!(!client.create_group("s", "g", None).wait().unwrap());

    let page = ann.receive_blocking(2, Duration::ZERO).unwrap().unwrap();
    assert_eq!(
        Vec::from_iter(page.iter()),
        [(Offset(1), &b"b"[..]), (Offset(2), b"c")]
    );
    assert_eq!(
        redis.run("XREADGROUP GROUP g bob STREAMS s >; XACK s g 0-2"),
        "[[s [[0-4 [data d]]]]]; :1"
    );
    assert_eq!(ann.acknowledge(&page).wait().unwrap(), 1);
    assert!(
        ann.receive_blocking(9, Duration::from_millis(20))
            .unwrap()
            .is_none()
    );

    cluster.kill(NodeId(1));
    let mut cy = client
        .consumer("s", "g", "cy")
        .reclaim_after(Duration::from_millis(100));
    let reclaimed = cy.receive_blocking(9, PATIENCE).unwrap().unwrap();
    assert_eq!((reclaimed.first_offset(), reclaimed.len()), (Offset(3), 1));
    client.trim("s", Offset(4)).wait().unwrap();
    assert_eq!(redis.run("XPENDING s g"), "[:1 0-4 0-4 [[cy 1]]]");
    assert_eq!(cy.acknowledge(&reclaimed).wait().unwrap(), 1);
    let groups = client.groups("s").wait().unwrap().unwrap();
    assert_eq!(
        (groups[0].next, groups[0].pending, groups[0].consumers),
        (Offset(4), 0, 3)
    );
}

#[test]
fn the_command_line_consumes_and_acknowledges() {
    let sandbox = Sandbox::new();
    let cluster = sandbox.cluster(Mode::DEFAULT, 1, 1);
    let rota = |line: &str| sandbox.rota(&Vec::from_iter(line.split(' '))).at(&cluster);
    rota("append s").input("a\nb\nc\n").ok();
    rota("consume s g").fails(&["no such consumer group"]);
    rota("group create s g --from 9").fails(&["next offset is 3"]);
    rota("group create s g").ok();
    assert_eq!(rota("consume s g --limit 2 --no-ack").text(), "a\nb\n");
    assert_eq!(rota("consume s g").text(), "c\n");
    assert_eq!(rota("ack s g 0 2").json()["acknowledged"], 1);
    let listed = rota("group list s").json();
    assert_eq!(
        listed["groups"],
        json!([{ "name": "g", "next_offset": 3, "pending": 1, "consumers": 1 }])
    );
    let mut follower = rota("consume s g --consumer other --reclaim-after 1ms --follow").spawn();
    rota("append s").input("d\n").ok();
    assert!(follower.says("d\n").starts_with("b\n"));
    rota("group delete s g").ok();
    follower.exits(1, &["no such consumer group"]);
}

#[test]
fn a_reply_of_many_chunks_outlasts_the_deletion_of_its_stream_whose_space_then_returns() {
    const RECORDS: usize = 1500;
    let sandbox = Sandbox::new();
    let cluster = sandbox.cluster(Mode::DEFAULT, 1, 1);
    let (client, mut redis) = (client_of(&cluster, NodeId(1)), Redis::at(&cluster, 1));
    let record = |number: usize| [&number.to_le_bytes()[..], &random_bytes(100_000)].concat();
    for number in 0..RECORDS {
        redis.write(&encode(&[
            &b"XADD"[..],
            b"s",
            b"*",
            b"data",
            &record(number),
        ]));
    }
    (0..RECORDS).for_each(|_| drop(redis.reply()));
    let disk_bytes = || status_of(&client, NodeId(1)).disk_bytes;
    let before = disk_bytes();

    redis.send("MULTI; XREVRANGE s + -; DEL s; EXEC");
    eventually("the stream is deleted", || {
        client.describe("s").wait().unwrap().is_none()
    });
    // Checkpoints come and go while the reply waits.
    for _ in 0..20 {
        client.put("k", vec![0; 4 << 20]).wait().unwrap();
    }
    (0..3).for_each(|_| drop(redis.reply()));
    let reply = redis.reply();
    let entries = reply.list()[0]
        .list()
        .iter()
        .map(|entry| entry.list()[1].list()[1].clone());
    assert!(
        entries.eq((0..RECORDS)
            .rev()
            .map(|number| Reply::String(record(number))))
    );
    let status = status_of(&client, NodeId(1));
    assert!(
        status.process_peak_rss_bytes < 140 << 20 && status.damage_found == 0,
        "{status:?}"
    );
    eventually("the space returns", || disk_bytes() < before - (50 << 20));
}
