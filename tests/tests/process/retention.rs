//! Trims, retention and the limit in memory.

use std::time::{Duration, Instant};

use rota_engine::local::LocalCluster;
use rota_wire::{ErrorKind, NodeId, Offset, Retention};
use rustix::process::Signal;
use serde_json::json;

use crate::support::{Mode, Sandbox, client_of, eventually, signal};

under_every_mode_in_the_long_run!(offsets_outlast_a_full_trim_and_a_restart);

fn offsets_outlast_a_full_trim_and_a_restart(mode: Mode) {
    let sandbox = Sandbox::alone();
    let cluster = sandbox.cluster(mode, 3, 1);
    let rota = |args| sandbox.rota(args).at(&cluster);
    rota(&["append", "s"]).input("a\nb\nc\nd\n").ok();
    assert_eq!(
        rota(&["trim", "s", "--before=2"]).text(),
        "\"s\" starts at offset 2\n"
    );
    let again = rota(&["trim", "s", "--before=1"]).json();
    assert_eq!(again, json!({ "stream": "s", "oldest_offset": 2 }));
    assert_eq!(rota(&["read", "s"]).text(), "c\nd\n");
    assert_eq!(rota(&["read", "s", "--limit=1", "--follow"]).text(), "c\n");
    assert_eq!(rota(&["read", "s", "--since=1h"]).text(), "c\nd\n");
    let late = rota(&["read", "s", "--from=1"]).fails(&["oldest offset is 2", "--from 2"]);
    assert_eq!(late.stdout, b"");
    rota(&["retain", "s", "--size=10G", "--age", "7 days"]).ok();
    rota(&["trim", "s", "--before=4"]).ok();
    assert_eq!(rota(&["read", "s"]).text(), "");

    drop(cluster);
    let cluster = sandbox.cluster(mode, 3, 1);
    let rota = |args| sandbox.rota(args).at(&cluster);
    let retention = json!({ "size_bytes": 10u64 << 30, "age_ms": 7 * 86_400_000 });
    let described = json!({
        "stream": "s",
        "count": 0,
        "oldest_offset": 4,
        "next_offset": 4,
        "retention": retention,
    });
    assert_eq!(rota(&["describe", "s"]).json(), described);
    assert_eq!(rota(&["append", "s"]).input("e").json()["first_offset"], 4);
    for node in cluster.running() {
        let client = client_of(&cluster, node);
        let (error, oldest) = (
            client.read("s", Offset(3), 9).wait().unwrap_err(),
            Offset(4),
        );
        assert_eq!(error.kind(), ErrorKind::Trimmed { oldest });
        let page = client.read("s", oldest, 9).wait().unwrap();
        assert!(page.iter().eq([(oldest, &b"e"[..])]));
    }
}

#[test]
fn retention_drops_by_size_and_by_age() {
    let sandbox = Sandbox::new();
    let mut cluster = sandbox.cluster(Mode::DEFAULT, 3, 1);
    let client = client_of(&cluster, NodeId(2));
    let oldest = |stream| client.describe(stream).wait().unwrap().unwrap().start.0;
    let rota = |args| sandbox.rota(args).at(&cluster);

    let made = rota(&["retain", "sized", "--age=1h"]).text();
    assert!(
        made.ends_with(": the last 1h, of any size (before: no such stream)\n"),
        "{made}"
    );
    let replaced = rota(&["retain", "sized", "--size", "1 KB"]).text();
    assert!(
        replaced.contains("1 KiB, of any age (before: the last 1h"),
        "{replaced}"
    );
    rota(&["retain", "kept", "--size=1"]).ok();
    let lifted = rota(&["retain", "kept", "--forever"]).json();
    assert_eq!(
        lifted["retention"],
        json!({ "size_bytes": null, "age_ms": null })
    );
    assert_eq!(lifted["previous"]["size_bytes"], 1);
    rota(&["retain", "aged", "--age=500ms"]).ok();

    // Each record counts for 100 bytes, so it takes 11 to hold 1 KiB.
    let lines = |from| String::from_iter((from..100).map(|n| format!("{n:099}\n")));
    let start = Instant::now();
    for stream in ["aged", "kept", "sized"] {
        sandbox
            .rota(&["append", stream])
            .at(&cluster)
            .input(lines(0))
            .ok();
    }
    eventually("records are too old", || oldest("aged") > 0);
    assert!(start.elapsed() >= Duration::from_millis(499));
    eventually("all are", || oldest("aged") == 100);
    eventually("the size is met", || oldest("sized") >= 89);
    assert_eq!(rota(&["read", "sized"]).text(), lines(89));
    assert_eq!(rota(&["read", "kept"]).text(), lines(0));
    assert_eq!(
        rota(&["describe", "sized"]).text(),
        "stream         \"sized\"\n\
         records        11\n\
         oldest offset  89\n\
         next offset    100\n\
         retention      the newest 1 KiB, of any age\n"
    );
    eventually("every replica was found equal", || {
        rota(&["status"]).json()["shards"][0]["replicas"] == "equal"
    });

    // Whichever node saw to retention, another takes over. A new limit applies to old records.
    cluster.kill(NodeId(1));
    client
        .retain("kept", Retention::default().with_bytes(1))
        .wait()
        .unwrap();
    eventually("only the newest is left", || oldest("kept") == 99);
    eventually("a dead node is not called equal", || {
        let table = sandbox.rota(&["status"]).at(&cluster).text();
        table.contains("could not compare node 1") && !table.contains("equal")
    });
}

#[test]
fn an_overtaken_follower_fails_and_prints_nothing_beyond_the_gap() {
    let sandbox = Sandbox::new();
    let cluster = sandbox.cluster(Mode::DEFAULT, 1, 1);
    let rota = |args| sandbox.rota(args).at(&cluster);
    rota(&["append", "s"]).input("a").ok();
    let mut follower = rota(&["read", "s", "--follow"]).spawn();
    follower.says("a\n");
    signal(follower.pid(), Signal::STOP);
    // The request that it has left at the node may get this one.
    rota(&["append", "s"]).input("b").ok();
    rota(&["trim", "s", "--before=2"]).ok();
    rota(&["append", "s"]).input("c\nd").ok();
    rota(&["trim", "s", "--before=3"]).ok();
    signal(follower.pid(), Signal::CONT);
    let printed = follower.exits(1, &["trimmed", "oldest offset is", "give --from"]);
    assert!(b"a\nb\n".starts_with(&printed.stdout));
}

#[test]
fn a_shard_at_its_limit_in_memory_refuses_what_would_grow_it() {
    let sandbox = Sandbox::new();
    let dir = sandbox.path("cluster");
    let mut options = sandbox.options(Mode::DEFAULT, 1, 1);
    options.memory_bytes_max = 64 << 10;
    let mut cluster = LocalCluster::start(options).unwrap();
    let client = client_of(&cluster, NodeId(1));
    let value = vec![b'v'; 25_000];
    let put = |key| client.put(key, &value).wait();
    client.append("s", "made").wait().unwrap();
    assert_eq!([put("a"), put("b"), put("b")], [Ok(()), Ok(()), Ok(())]);

    cluster.restart(NodeId(1)).unwrap();
    let error = put("c").unwrap_err();
    assert_eq!(
        (error.kind(), error.outcome_unknown()),
        (ErrorKind::MemoryFull, false)
    );
    let rota = |args| sandbox.rota(args).at(&cluster);
    rota(&["put", "c", "-"])
        .input(&value)
        .fails(&["--shard-memory", "not applied"]);
    assert_eq!(client.get("c").wait(), Ok(None));
    assert_eq!(client.append("s", value.repeat(9)).wait(), Ok(Offset(1)));
    let status = rota(&["status"]).json();
    assert_eq!(status["shard_memory_bytes_max"], 64 << 10);
    let used = status["shards"][0]["memory_bytes"].as_u64().unwrap();
    assert!((50_000..=64 << 10).contains(&used), "{used}");
    assert!(status["nodes"][0]["shards"][0]["disk_bytes"].as_u64() > Some(225_000));
    assert_eq!(client.delete("a").wait(), Ok(true));
    assert_eq!(put("c"), Ok(()));

    let port = sandbox.nowhere.port().to_string();
    let dev = sandbox.rota(&[
        "dev",
        "--data-dir",
        &dir,
        "--port",
        &port,
        "--shard-memory=1M",
    ]);
    dev.fails(&["--shard-memory 65536", "cannot change"]);
}

#[test]
fn bad_input_is_refused_and_drops_nothing() {
    let sandbox = Sandbox::new();
    let cluster = sandbox.cluster(Mode::DEFAULT, 1, 1);
    let rota = |args| sandbox.rota(args).at(&cluster);
    rota(&["append", "s"]).input("a\nb\n").ok();
    rota(&["put", "k", "v"]).ok();
    let before = rota(&["describe", "s"]).json();
    for (args, code, words) in [
        (&["trim", "s"][..], 2, "--before"),
        (&["trim", "s", "--before", "-1"], 2, "a whole number"),
        (
            &["trim", "s", "--before=3"],
            1,
            "next offset is 2; the write was not applied",
        ),
        (
            &["trim", "s", "--before=18446744073709551615"],
            1,
            "next offset is 2",
        ),
        (&["trim", "other", "--before=0"], 1, "no such stream"),
        (&["trim", "k", "--before=0"], 1, "is a key"),
        (&["trim", "s\r", "--before=1"], 1, "control character"),
        (&["retain", "s"], 1, "--forever"),
        (&["retain", "s", "--forever", "--size=1"], 1, "leave it out"),
        (&["retain", "s", "--size=0"], 2, "above zero"),
        (&["retain", "s", "--size=lots"], 2, "a size such as"),
        (&["retain", "s", "--age=0d"], 2, "leave --age out"),
        (&["retain", "s", "--age=6M"], 2, "months in full"),
        (&["retain", "k", "--age=1d"], 1, "is a key"),
        (&["describe", "k"], 1, "is a key"),
        (&["describe", "other"], 1, "no stream \"other\""),
        (&["init", "--shard-memory=512"], 2, "such as 512M"),
    ] {
        assert_eq!(rota(args).spawn().exits(code, &[words]).stdout, b"");
    }
    assert_eq!(rota(&["describe", "s"]).json(), before);
    assert_eq!(rota(&["read", "s"]).text(), "a\nb\n");
}
