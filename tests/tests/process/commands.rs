//! The client commands, end to end.

use std::io::Write;
use std::process::Stdio;
use std::time::{Duration, SystemTime};

use rota_wire::NodeId;
use rota_wire::limits::RECORD_BYTES_MAX;
use rustix::process::Signal;
use serde_json::json;

use crate::support::{Mode, Sandbox, client_of, eventually, random_bytes, read_all, signal};

under_every_mode_in_the_long_run!(
    streams_and_keys,
    status_tells_what_is_down,
    an_append_that_loses_its_quorum_accounts_for_every_line,
);

fn streams_and_keys(mode: Mode) {
    let sandbox = Sandbox::new();
    let cluster = sandbox.cluster(mode, 3, 2);
    let rota = |args| sandbox.rota(args).at(&cluster);

    let appended = rota(&["append", "s"]).input("a\nb\n").text();
    assert_eq!(appended, "appended 2 records, starting at offset 0\n");
    let appended = rota(&["append", "s"]).input("c\n\n\"é\"").json();
    assert_eq!(appended, json!({ "first_offset": 2, "count": 3 }));
    let appended = rota(&["append", "s"]).json();
    assert_eq!(appended, json!({ "first_offset": null, "count": 0 }));
    assert_eq!(rota(&["read", "s"]).text(), "a\nb\nc\n\n\"é\"\n");
    assert_eq!(
        rota(&["read", "s", "--from=1", "--limit=2"]).text(),
        "b\nc\n"
    );
    assert_eq!(rota(&["read", "s", "--from=9"]).text(), "");
    assert_eq!(rota(&["read", "s", "--limit=0"]).text(), "");
    let last = rota(&["read", "s"]).env("ROTA_FROM", "4").json();
    assert_eq!(last, json!({ "offset": 4, "record": "\"é\"" }));
    rota(&["read", "other"]).fails(&["no stream \"other\""]);

    // One node's address, as a bare port, is enough.
    let port = cluster.client_address(NodeId(3)).replace("127.0.0.1:", " ");
    assert_eq!(rota(&["put", "k", "-1"]).env("ROTA_ADDR", &port).text(), "");
    assert_eq!(rota(&["get", "k"]).text(), "-1\n");
    assert_eq!(
        rota(&["get", "k"]).json(),
        json!({ "key": "k", "value": "-1" })
    );
    rota(&["get", "s"]).fails(&["\"s\"", "stream"]);
    let refused = rota(&["append", "k"]).input("a\n");
    refused.fails(&["key", "0 records acknowledged; 0 unknown", "from line 1 on"]);
    assert_eq!(
        rota(&["delete", "k"]).json(),
        json!({ "key": "k", "deleted": true })
    );
    rota(&["delete", "k"]).fails(&["no key \"k\""]);
    assert_eq!(rota(&["get", "k"]).fails(&["no key \"k\""]).stdout, b"");
}

#[test]
fn text_is_decoded_and_bytes_are_kept() {
    let sandbox = Sandbox::new();
    let cluster = sandbox.cluster(Mode::DEFAULT, 1, 1);
    let rota = |args| sandbox.rota(args).at(&cluster);

    let utf16 = "\u{feff}café\r\n\r\nend".encode_utf16();
    let utf16: Vec<_> = utf16.flat_map(u16::to_le_bytes).collect();
    rota(&["append", "utf16"]).input(&utf16).ok();
    assert_eq!(rota(&["read", "utf16"]).text(), "café\n\nend\n");

    let legacy = rota(&["append", "legacy"]).input(b"one\ncaf\xe9\nthree\n");
    legacy.fails(&[
        "line 2",
        "--encoding",
        "1 record acknowledged",
        "from line 2 on",
    ]);
    let rest = rota(&["append", "legacy", "--encoding", "Latin-1"]);
    rest.input(b"caf\xe9\nthree\n").ok();
    assert_eq!(rota(&["read", "legacy"]).text(), "one\ncafé\nthree\n");

    let mut bytes = random_bytes(100_000);
    bytes.push(b'\n');
    rota(&["append", "raw", "--raw"]).input(&bytes).ok();
    assert!(rota(&["read", "raw", "--raw"]).ok() == bytes);
    rota(&["append", "whole", "--whole"]).input(&utf16).ok();
    assert_eq!(rota(&["read", "whole", "--whole"]).ok(), utf16);
    rota(&["put", "key", "-"]).input(&bytes).ok();
    assert!(rota(&["get", "key", "--raw"]).ok() == bytes);

    rota(&["append", "hex", "--raw"]).input(b"\xff\0\r").ok();
    let record = rota(&["read", "hex"]).json();
    assert_eq!(record, json!({ "offset": 0, "record_hex": "ff000d" }));
}

#[test]
fn a_large_input_arrives_whole_and_an_oversized_line_stops_it() {
    let sandbox = Sandbox::new();
    let cluster = sandbox.cluster(Mode::DEFAULT, 1, 1);
    let rota = |args| sandbox.rota(args).at(&cluster);
    let numbers: String = (0..300_000).map(|number| format!("{number}\n")).collect();
    let largest = "x".repeat(RECORD_BYTES_MAX);
    let good = format!("{numbers}{largest}\n");

    let append = rota(&["append", "s", "--json"]).input(format!("{good}{largest}x\nafter\n"));
    let report = append.fails(&["line 300002", "4194304"]).json();
    assert_eq!(report["count"], 300_001);
    assert_eq!(report["unknown"], 0);
    assert_eq!(report["not_appended_from_line"], 300_002);
    assert!(rota(&["read", "s"]).text() == good);

    // An input with no end is refused as soon as it passes the limit.
    let endless = || std::fs::File::open("/dev/zero").unwrap();
    rota(&["append", "s", "--raw"])
        .stdin(endless())
        .fails(&["line 1", "limit"]);
    rota(&["append", "s", "--whole"])
        .stdin(endless())
        .fails(&["limit"]);
    rota(&["put", "k", "-"]).stdin(endless()).fails(&["limit"]);

    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let unread = rota(&["read", "s"]).stdout(writer).spawn().exits(0, &[]);
    assert_eq!(unread.stderr, "");
}

#[test]
fn a_follower_sees_each_line_as_it_is_typed() {
    let sandbox = Sandbox::new();
    let cluster = sandbox.cluster(Mode::DEFAULT, 3, 1);
    let rota = |args| sandbox.rota(args).at(&cluster);
    let mut follower = rota(&["read", "s", "--follow", "--limit=3"]).spawn();
    let mut typist = rota(&["append", "s"]).stdin(Stdio::piped()).spawn();
    let mut keyboard = typist.take_stdin();
    for line in ["one\n", "two\n", "three\n"] {
        keyboard.write_all(line.as_bytes()).unwrap();
        follower.says(line);
    }
    assert_eq!(follower.exits(0, &[]).stdout, b"one\ntwo\nthree\n");

    keyboard.write_all(b"unfinis").unwrap();
    signal(typist.pid(), Signal::INT);
    typist.exits(
        1,
        &["interrupted", "3 records acknowledged", "from line 4 on"],
    );
    assert_eq!(rota(&["read", "s"]).text(), "one\ntwo\nthree\n");
}

#[test]
fn a_read_can_start_at_a_time() {
    let sandbox = Sandbox::new();
    let cluster = sandbox.cluster(Mode::DEFAULT, 1, 1);
    let rota = |args| sandbox.rota(args).at(&cluster);
    rota(&["append", "s"]).input("old").ok();
    // Records are stamped to the millisecond.
    std::thread::sleep(Duration::from_millis(5));
    let between = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs_f64();
    std::thread::sleep(Duration::from_millis(5));
    rota(&["append", "s"]).input("new").ok();
    let since = |time: &str| rota(&["read", "s"]).env("ROTA_SINCE", time).text();
    assert_eq!(since(&format!("@{between}")), "new\n");
    assert_eq!(since("1h ago"), "old\nnew\n");
    assert_eq!(since("2100-01-01T00:00:00Z"), "");
    rota(&["read", "other", "--since=1h"]).fails(&["no stream \"other\""]);
}

fn status_tells_what_is_down(mode: Mode) {
    let sandbox = Sandbox::new();
    let mut cluster = sandbox.cluster(mode, 3, 2);
    cluster.kill(NodeId(1));
    cluster.wait_ready().unwrap();
    let status = || sandbox.rota(&["status"]).at(&cluster);
    let lanes = match mode.protocol.takes_turns() {
        true => "node 1's lane is revoked, and led by node",
        false => "one lane, led by node",
    };
    // On a busy machine a live node may miss the short deadline for its report.
    eventually("the table shows one node down", || {
        let table = status().text();
        table.matches("unreachable").count() == 1 && table.matches(lanes).count() == 2
    });
    eventually("the JSON shows one node down", || {
        let report = status().json();
        assert_eq!(report["takes_writes"], true);
        assert_eq!(report["protocol"], mode.protocol.to_string());
        [0, 1, 2].map(|node| &report["nodes"][node]["reachable"]) == [false, true, true]
    });
}

fn an_append_that_loses_its_quorum_accounts_for_every_line(mode: Mode) {
    let sandbox = Sandbox::new();
    let mut cluster = sandbox.cluster(mode, 3, 1);
    let client = client_of(&cluster, NodeId(1));
    let append = sandbox.rota(&["append", "s", "--json", "--timeout=4s"]);
    let mut append = append.at(&cluster).stdin(Stdio::piped()).spawn();
    let mut pipe = append.take_stdin();
    let lines = || (1..).map(|line: u64| line.to_string().into_bytes());
    let feeder = std::thread::spawn(move || {
        for line in lines().take(60_000) {
            if pipe.write_all(&[&line[..], b"\n"].concat()).is_err() {
                break;
            }
            std::thread::sleep(Duration::from_millis(1));
        }
    });
    eventually("lines arrive", || read_all(&client, "s").len() > 20);
    // Suspended nodes keep their sockets, so the batch in flight is certain to have left.
    let nodes = cluster.running();
    nodes.iter().for_each(|&node| cluster.suspend(node));
    let report = append.exits(3, &["acknowledged", "unknown (line"]).json();
    feeder.join().unwrap();
    nodes.iter().for_each(|&node| cluster.resume(node));
    cluster.wait_ready().unwrap();

    let [acknowledged, unknown] = ["count", "unknown"].map(|field| report[field].as_u64().unwrap());
    assert_eq!(report["not_appended_from_line"], acknowledged + unknown + 1);
    let records = read_all(&client, "s");
    let length = records.len() as u64;
    assert!(
        length == acknowledged || length == acknowledged + unknown,
        "{length}: {report}"
    );
    assert!(lines().take(records.len()).eq(records));
}
