//! What has gone wrong between Redis's clients and other servers of its protocol.

use rota_wire::NodeId;

use super::Redis;
use super::connection::{Reply, encode};
use crate::support::{Mode, Sandbox, assert_closed, client_of, eventually, name_on_each_shard};

#[test]
fn a_handshake_in_one_write_gets_a_reply_for_each_command() {
    let sandbox = Sandbox::new();
    let cluster = sandbox.cluster(Mode::DEFAULT, 1, 4);
    let mut redis = Redis::at(&cluster, 1);
    assert_eq!(
        redis.run(
            "HELLO 3; CLIENT SETINFO LIB-NAME py; CLIENT SETINFO LIB-VER 8; CLIENT SETNAME me; \
             CLIENT MAINT_NOTIFICATIONS ON; SELECT 0; PING; GET missing; XREAD STREAMS missing 0; \
             CLIENT GETNAME"
        ),
        "%[server rota version 7.0.15 proto :3 id :1 mode standalone role master modules []]; +OK; \
         +OK; +OK; -ERR unknown subcommand 'MAINT_NOTIFICATIONS'. Try CLIENT HELP.; +OK; +PONG; _; \
         _; me"
    );
    redis.run("XADD s 1-1 f v");
    let read = "XREAD STREAMS s 0; GET missing";
    assert_eq!(
        redis.run(&format!("HELLO 4; {read}")),
        "-NOPROTO unsupported protocol version; %[s [[1-1 [f v]]]]; _"
    );
    assert!(
        redis
            .run(&format!("{read}; HELLO 2; {read}"))
            .ends_with("modules []]; [[s [[1-1 [f v]]]]]; $-1")
    );
    assert!(
        redis
            .call("CLIENT LIST")
            .text()
            .contains("name=me db=0 resp=2 lib-name=py lib-ver=8\n")
    );
    assert_eq!(
        redis.run("SELECT 1; QUIT"),
        "-ERR DB index is out of range; +OK"
    );
    assert_closed(redis.try_reply());
}

#[test]
fn introspection_gets_a_true_answer_or_an_error() {
    let sandbox = Sandbox::new();
    let cluster = sandbox.cluster(Mode::DEFAULT, 1, 2);
    let mut redis = Redis::at(&cluster, 1);
    // How `redis-cli --pipe` ends.
    redis.write(
        &[
            &b"SET k \"a b\"\r\n\r\n"[..],
            &encode(&[&b"ECHO"[..], b"\xff\r\n\0"]),
        ]
        .concat(),
    );
    assert_eq!(
        [redis.reply(), redis.reply()].map(|reply| reply.to_string()),
        ["+OK", "\\xff\\r\\n\\x00"]
    );
    assert_eq!(
        redis.run("EXPIRE k 157680000; TTL k; GET k"),
        ":1; :157680000; a b"
    );
    let info = redis.call("INFO").text();
    for line in [
        "redis_version:7.0.15",
        "loading:0",
        "maxmemory_policy:noeviction",
        "db0:keys=1,expires=1,avg_ttl=0",
    ] {
        assert!(info.lines().any(|its| its == line), "{info}");
    }
    assert_eq!(
        redis.run("CONFIG GET append*; CONFIG GET nonsense"),
        "[appendonly yes appendfsync always]; []"
    );
    for unsupported in [
        "CONFIG SET save 1",
        "WATCH k",
        "SAVE",
        "LPUSH l v",
        "CLIENT TRACKING ON",
        "#exec",
        "xgroup|create",
    ] {
        assert!(
            redis.run(unsupported).starts_with("-ERR unknown "),
            "{unsupported}"
        );
    }
    let count: usize = redis.call("COMMAND COUNT").text().parse().unwrap();
    assert_eq!(redis.call("COMMAND").list().len(), count);
    assert_eq!(redis.call("COMMAND DOCS").list().len(), 2 * count);
    assert_eq!(
        redis.run("COMMAND INFO mset nonsense"),
        "[[mset :-3 [+write +denyoom] :1 :-1 :2 [] [] [] []] $-1]"
    );
}

#[test]
fn the_manual_lists_every_command() {
    let manual = include_str!("../../../../docs/redis.md");
    for name in rota_engine::redis::command_names().filter(|name| !name.ends_with("|help")) {
        let last = name.rsplit('|').next().unwrap().to_uppercase();
        assert!(manual.contains(&format!("`{last}`")), "{name}");
    }
}

#[test]
fn ids_compare_as_pairs_of_numbers_and_only_rise() {
    let sandbox = Sandbox::new();
    let mut cluster = sandbox.cluster(Mode::DEFAULT, 3, 1);
    let mut redis = Redis::at(&cluster, 1);
    assert_eq!(
        redis.run("XADD s 1-1 f v; XADD s 1-2 f v; XADD s 1-11 f v; XTRIM s MINID 1-11"),
        "1-1; 1-2; 1-11; :2"
    );
    assert_eq!(
        redis.run("XADD s 5-* f v; XADD s 5-* f v; XADD s 10-1 f v"),
        "5-0; 5-1; 10-1"
    );
    let middle = [(); 3].map(|()| redis.call("XADD s * f v").text())[1].clone();
    assert_eq!(
        redis.run(&format!(
            "XTRIM s MINID {middle}; XTRIM s MAXLEN ~ 1; XLEN s"
        )),
        ":5; :0; :2"
    );
    assert!(
        redis
            .run("XADD none 0-0 f v; EXISTS none")
            .ends_with("greater than 0-0; :0")
    );
    let largest = format!("{0}-{0}", u64::MAX);
    assert!(
        redis
            .run(&format!("XADD full {largest} f v; XADD full * f v"))
            .contains("exhausted")
    );

    // An id from the future is what a node with a slower clock finds after a failover.
    redis.run("XADD s 9000000000000-7 f v");
    cluster.kill(NodeId(1));
    assert_eq!(
        Redis::at(&cluster, 2).run("XADD s * f v"),
        "9000000000000-8"
    );
    let [second, third] = [2, 3].map(|node| Redis::at(&cluster, node).run("XRANGE s - +; XLEN s"));
    assert!(
        second == third && second.ends_with(":4"),
        "{second}\n{third}"
    );
}

#[test]
fn a_blocked_read_wakes_through_any_node_and_counts_as_blocked() {
    let sandbox = Sandbox::new();
    let cluster = sandbox.cluster(Mode::DEFAULT, 3, 2);
    let [a, b] = &name_on_each_shard(&cluster, "s")[..] else {
        panic!()
    };
    let [mut reader, mut watcher, mut writer] = [1, 1, 2].map(|node| Redis::at(&cluster, node));
    writer.run(&format!("XADD {b} 1-1 f old"));
    assert_eq!(
        reader.run(&format!("XREAD BLOCK 20 STREAMS {a} {b} $ $")),
        "*-1"
    );
    reader.send(&format!("XREAD BLOCK 0 STREAMS {a} {b} $ $; PING"));
    watcher.await_blocked(1);
    writer.run(&format!("MULTI; XADD {b} 2-1 f new; EXEC"));
    assert_eq!(
        reader.reply().to_string(),
        format!("[[{b} [[2-1 [f new]]]]]")
    );
    assert_eq!(reader.reply().to_string(), "+PONG");
    watcher.await_blocked(0);

    // A consumer that has gone is delivered nothing.
    writer.run(&format!("XGROUP CREATE {b} g $"));
    let blocked = format!("XREADGROUP GROUP g c BLOCK 0 STREAMS {b} >");
    reader.send(&blocked);
    watcher.await_blocked(1);
    drop(reader);
    watcher.await_blocked(0);
    assert!(
        writer
            .run(&format!("XADD {b} 3-1 f v; XPENDING {b} g"))
            .ends_with("[:0 $-1 $-1 *-1]")
    );

    for (change, error) in [
        (format!("XGROUP DESTROY {b} g"), "-NOGROUP the consumer"),
        (format!("DEL {b}"), "-UNBLOCKED"),
    ] {
        let mut reader = Redis::at(&cluster, 1);
        writer.run(&format!("XGROUP DESTROY {b} g; XGROUP CREATE {b} g $"));
        reader.send(&blocked);
        watcher.await_blocked(1);
        writer.run(&change);
        assert!(reader.reply().to_string().starts_with(error));
    }
    cluster.stop().unwrap();
}

#[test]
fn what_must_be_atomic_stays_within_a_shard_and_the_rest_goes_across() {
    let sandbox = Sandbox::new();
    let cluster = sandbox.cluster(Mode::DEFAULT, 1, 4);
    let [a, b, c, d] = &name_on_each_shard(&cluster, "k")[..] else {
        panic!()
    };
    let mut redis = Redis::at(&cluster, 1);
    let refusal = "-CROSSSLOT Keys in request don't hash to the same slot";
    assert_eq!(
        redis.run(&format!(
            "MSET {a} 1 {b} 2; MULTI; SET {a} 1; SET {b} 2; EXEC; DBSIZE"
        )),
        format!("{refusal}; +OK; +QUEUED; +QUEUED; {refusal}; :0")
    );
    assert_eq!(
        redis.run(&format!(
            "SET {a} 1; SET {c} 3; MGET {c} {b} {a} {c}; EXISTS {a} {b} {c}; DEL {a} {c} {d}"
        )),
        "+OK; +OK; [3 $-1 1 3]; :2; :2"
    );
    // One shard lacks the group, so the other delivers nothing.
    redis.run(&format!("XADD {a} 1-1 f v; XGROUP CREATE {a} g 0"));
    assert!(
        redis
            .run(&format!("XREADGROUP GROUP g c STREAMS {a} {b} > >"))
            .starts_with("-NOGROUP")
    );
    assert_eq!(
        redis.run(&format!("XPENDING {a} g - + 9; FLUSHALL")),
        "[]; +OK"
    );
}

#[test]
fn a_scan_finds_every_key_that_stays_also_through_another_node() {
    let sandbox = Sandbox::new();
    let cluster = sandbox.cluster(Mode::DEFAULT, 3, 4);
    let mut nodes = [1, 2].map(|node| Redis::at(&cluster, node));
    nodes[0].run(
        &Vec::from_iter((0..300).map(|key| format!("SET stays{key} v; SET goes{key} v"))).join(";"),
    );
    let (mut cursor, mut found, mut calls) =
        (String::from("0"), std::collections::BTreeSet::new(), 0);
    while calls == 0 || cursor != "0" {
        let redis = &mut nodes[usize::from(calls > 4)];
        let reply = redis.call(&format!("SCAN {cursor} MATCH stays* COUNT 40"));
        found.extend(reply.list()[1].list().iter().map(Reply::text));
        (cursor, calls) = (reply.list()[0].text(), calls + 1);
        redis.run(
            &Vec::from_iter((0..10).map(|key| format!("DEL goes{}", calls * 10 + key))).join(";"),
        );
    }
    assert_eq!(found.len(), 300);
    assert_eq!(
        nodes[0].call("SCAN 0 COUNT 1000 TYPE stream").to_string(),
        "[0 []]"
    );
}

under_every_mode_in_the_long_run!(a_key_expires_for_both_protocols_and_never_returns);

fn a_key_expires_for_both_protocols_and_never_returns(mode: Mode) {
    let sandbox = Sandbox::new();
    let mut cluster = sandbox.cluster(mode, 3, 1);
    let mut redis = Redis::at(&cluster, 1);
    assert_eq!(
        redis.run("MULTI; SET lock me NX PX 300; SET n 1 PX 300; INCR n; SET kept v EX 900; EXEC"),
        "+OK; +QUEUED; +QUEUED; +QUEUED; +QUEUED; [+OK +OK :2 +OK]"
    );
    std::thread::sleep(std::time::Duration::from_millis(310));
    assert_eq!(Redis::at(&cluster, 2).run("GET lock; DBSIZE"), "$-1; :1");
    // No command touches this one.
    redis.run("XADD s * f v; PEXPIRE s 50");
    let client = client_of(&cluster, NodeId(3));
    eventually("the stream expires", || {
        client.describe("s").wait().unwrap().is_none()
    });
    // The replay applies the INCR before the deadline, as the nodes did.
    for node in cluster.running() {
        cluster.restart(node).unwrap();
    }
    cluster.wait_ready().unwrap();
    assert_eq!(
        Redis::at(&cluster, 3).run("MGET lock n kept; SET lock you NX"),
        "[$-1 $-1 v]; +OK"
    );
}

#[test]
fn a_rough_trim_by_id_counts_a_deleted_last_entry() {
    let sandbox = Sandbox::new();
    let cluster = sandbox.cluster(Mode::DEFAULT, 1, 1);
    let mut redis = Redis::at(&cluster, 1);
    redis.run("XADD s 1-1 f v; XADD s 2-1 f v; XADD s 5-1 f v; XDEL s 5-1");
    assert_eq!(redis.run("XTRIM s MINID ~ 3; XTRIM s MINID ~ 6"), ":0; :2");
}
