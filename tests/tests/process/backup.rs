//! Backups, restoring them, and inspecting directories.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use rota_wire::protocol::{ExportAsk, Exported, StreamId, Stretch};
use rota_wire::{NodeId, Offset, Retention, ShardId};
use serde_json::json;

use crate::redis::Redis;
use crate::support::{Fleet, Sandbox, eventually, random_bytes, read_all};

fn redis(fleet: &Fleet<'_>, node: u16) -> Redis {
    Redis::dial(&fleet.ports(node)[0]).unwrap()
}

/// Every file's bytes.
fn files(dir: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let paths = fs::read_dir(dir)
        .unwrap()
        .map(|entry| entry.unwrap().path());
    let read = |path: PathBuf| {
        if path.is_dir() {
            files(&path)
        } else {
            [(path.clone(), fs::read(path).unwrap())].into()
        }
    };
    paths
        .filter(|path| !path.ends_with("lock"))
        .flat_map(read)
        .collect()
}

#[test]
fn a_restored_cluster_has_every_record_key_and_group() {
    const LOOK: &str = "XRANGE events - +; XPENDING events g; XINFO GROUPS events; \
                        EXPIRETIME timed; GET k; DBSIZE";
    let sandbox = Sandbox::alone();
    let (mut old, mut new, file) = (
        Fleet::new(&sandbox, "old"),
        Fleet::new(&sandbox, "new"),
        sandbox.path("backup"),
    );
    old.found(3, "--shards 2");
    let client = old.client();
    let records = Vec::from_iter((0..40).map(|number| random_bytes(100_000 + number)));
    records
        .iter()
        .for_each(|record| _ = client.append("large", record).wait().unwrap());
    client
        .append_batch("trimmed", ["a", "b", "c"])
        .wait()
        .unwrap();
    client.trim("trimmed", Offset(1)).wait().unwrap();
    client
        .retain("empty", Retention::default().with_bytes(5000))
        .wait()
        .unwrap();
    let many = Vec::from_iter((0..2500).map(|number| client.append(format!("s{number}"), "x")));
    many.into_iter()
        .for_each(|append| _ = append.wait().unwrap());
    redis(&old, 2).run(
        "XADD events 5-1 f v; XADD events 6-1 f w; XADD events 7-1 f x; XDEL events 6-1; \
         XGROUP CREATE events g 0",
    );
    redis(&old, 2)
        .run("XREADGROUP GROUP g ann COUNT 1 STREAMS events >; SET timed v EX 100000; SET k v");
    let (seen, streams) = (redis(&old, 1).run(LOOK), old.rota("streams").json());
    assert_eq!(streams["streams"].as_array().unwrap().len(), 2504);

    let taken = old.rota(&format!("backup {file}")).json();
    assert_eq!(
        [&taken["keys"], &taken["streams"], &taken["records"]],
        [2, 2504, 2545]
    );
    assert_eq!(old.offline(&format!("inspect {file}")).json(), taken);
    client.put("k", "too late").wait().unwrap();
    old.running.clear();

    new.found(3, &format!("--restore {file} --protocol raft-star"));
    assert_eq!(
        (redis(&new, 3).run(LOOK), new.rota("streams").json()),
        (seen, streams)
    );
    assert!(read_all(&new.client(), "large") == records);
    assert_eq!(new.rota("read trimmed").text(), "b\nc\n");
    assert_eq!(
        redis(&new, 1).run("XREADGROUP GROUP g bob STREAMS events >"),
        "[[events [[7-1 [f x]]]]]"
    );

    // The log of the new cluster has none of that, so a newcomer needs more than the log.
    new.add(4);
    new.rota("status --ready").ok();
    new.stop(4);
    let shards = &new.offline(&format!("inspect {}", new.dir(4))).json()["shards"];
    assert_eq!(
        shards[0]["records"].as_u64().unwrap() + shards[1]["records"].as_u64().unwrap(),
        2545
    );
}

#[test]
fn a_backup_is_of_one_moment_while_its_records_are_trimmed() {
    let sandbox = Sandbox::new();
    let (mut fleet, file) = (Fleet::new(&sandbox, "busy"), sandbox.path("backup"));
    fleet.found(1, "--shards 1");
    let (client, record) = (fleet.client(), random_bytes(1 << 20));
    let (node, shard) = (NodeId(1), ShardId(0));
    (0..3).for_each(|_| _ = client.append("s", &record).wait().unwrap());

    let ask = |ask| client.export(node, shard, ask).wait().unwrap();
    eventually("the snapshot is ready", || {
        matches!(
            ask(ExportAsk::Begin { stale: false }),
            Exported::Snapshot { .. }
        )
    });
    fleet
        .rota(&format!("backup {file}"))
        .fails(&["another backup is being taken"]);
    for end in 4..100 {
        client.append("s", &record).wait().unwrap();
        client.trim("s", Offset(end)).wait().unwrap();
    }
    let first = Stretch {
        stream: StreamId(0),
        from: Offset(0),
        to: Offset(1),
    };
    let Exported::Records(parcels) = ask(ExportAsk::Records(vec![first])) else {
        panic!("the trimmed record is gone");
    };
    assert!(parcels[0].blob.bytes() == &record);
}

#[test]
fn a_survivor_gives_what_it_has_after_the_loss_of_a_majority() {
    let sandbox = Sandbox::new();
    let (mut old, mut new, file) = (
        Fleet::new(&sandbox, "old"),
        Fleet::new(&sandbox, "new"),
        sandbox.path("backup"),
    );
    old.found(3, "--shards 1");
    assert_eq!(redis(&old, 3).run("SET k v; XADD s 1-1 f v"), "+OK; 1-1");
    [1, 2].into_iter().for_each(|node| old.kill(node));
    old.rota(&format!("backup {file} --timeout 1s"))
        .fails(&["no majority", "--stale"]);
    assert!(!Path::new(&file).exists());
    old.rota(&format!("backup {file} --stale")).ok();
    new.found(1, &format!("--restore {file}"));
    assert_eq!(redis(&new, 1).run("GET k; XLEN s"), "v; :1");
}

#[test]
fn a_bad_backup_is_refused_and_changes_nothing() {
    let sandbox = Sandbox::new();
    let (mut old, new, file) = (
        Fleet::new(&sandbox, "old"),
        Fleet::new(&sandbox, "new"),
        sandbox.path("backup"),
    );
    old.found(1, "--shards 2");
    old.client().append("s", random_bytes(5000)).wait().unwrap();
    fs::write(&file, "my notes").unwrap();
    old.rota(&format!("backup {file}"))
        .fails(&["is not a backup, so it is left as it is"]);
    fs::remove_file(&file).unwrap();
    (0..2).for_each(|_| drop(old.rota(&format!("backup {file}")).ok()));
    new.init(1, 1, &format!("--restore {file} --shards 3"))
        .fails(&["the backup has --shards 2"]);

    let good = fs::read(&file).unwrap();
    let changed = |at: usize, byte: u8| [&good[..at], &[byte], &good[at + 1..]].concat();
    for (bytes, reason) in [
        (Vec::new(), "not a backup"),
        (b"PK\x03\x04 some archive".to_vec(), "not a backup"),
        (changed(8, 2), "use a newer release"),
        (good[..good.len() / 2].to_vec(), "cut short"),
        (good[..good.len() - 1].to_vec(), "cut short"),
        (changed(good.len() / 2, !good[good.len() / 2]), "damaged"),
        ([&good[..], b"\n"].concat(), "goes on after its end"),
    ] {
        fs::write(&file, bytes).unwrap();
        new.init(1, 1, &format!("--restore {file}"))
            .fails(&[reason]);
        assert!(!Path::new(&new.dir(1)).exists());
    }
}

#[test]
fn inspecting_finds_a_damaged_record_and_changes_no_file() {
    let sandbox = Sandbox::new();
    let mut fleet = Fleet::new(&sandbox, "inspected");
    fleet.found(1, "--shards 1");
    fleet.rota("append s").input("first\nthe needle\n").ok();
    let dir = PathBuf::from(fleet.dir(1));
    let line = format!("inspect {}", dir.display());
    fleet.offline(&line).fails(&["in use by process"]);
    fleet.stop(1);

    let before = files(&dir);
    let shard = &fleet.offline(&line).json()["shards"][0];
    assert_eq!(
        json!([shard["records"], shard["voters"], shard["fault"]]),
        json!([2, [1], null])
    );
    assert!(files(&dir) == before);

    let find = |(path, bytes): (PathBuf, Vec<u8>)| {
        Some((
            bytes.windows(10).position(|bytes| bytes == b"the needle")?,
            path,
            bytes,
        ))
    };
    let (at, path, mut bytes) = before.into_iter().find_map(find).unwrap();
    bytes[at] ^= 1;
    fs::write(&path, bytes).unwrap();
    let said = String::from_utf8(fleet.offline(&line).fails(&["1 shard"]).stdout).unwrap();
    assert!(
        said.contains(path.file_name().unwrap().to_str().unwrap())
            && said.contains("offsets 0 to 1"),
        "{said}"
    );
}
