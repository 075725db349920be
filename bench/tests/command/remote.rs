//! Loading a cluster that is running already, and that has a user's data.

use std::fs;
use std::time::SystemTime;

use rota_engine::local::{Launcher, LocalCluster, LocalOptions};
use rota_wire::{Client, NodeId, Offset, ShardId};
use serde_json::Value;

use crate::support::{Bench, PATIENCE, PROGRAM, list, number, scratch, skip, take_turn};

/// The reports of two hosts with one `--start-at`. How long they need to get ready depends on the
/// machine, so they get longer each time that one says it was late. With no time, both must say so.
fn together(flags: &str) -> [Value; 2] {
    for lead_seconds in [0, 4, 16, 64] {
        let start = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs() + lead_seconds;
        let hosts = [(); 2].map(|()| Bench::beside(&format!("{flags} --start-at @{start}")));
        let reports = hosts.map(Bench::finish).map(|output| {
            if !output.status.success() {
                let error = String::from_utf8_lossy(&output.stderr);
                let late = ["--start-at leaves no time", "--start-at passed"];
                assert!(late.iter().any(|it| error.contains(it)), "{error}");
                return None;
            }
            let report: Value = serde_json::from_slice(&output.stdout).unwrap();
            assert!(lead_seconds > 0 && report["verified"] == true, "{report:#}");
            assert!(number(&report["verified_records"]) > 0.0, "{report:#}");
            Some(report)
        });
        if let [Some(one), Some(other)] = reports {
            return [one, other];
        }
    }
    panic!("the hosts were not ready within a minute");
}

#[test]
fn two_hosts_load_it_together_and_leave_the_users_data_alone() {
    let _turn = take_turn();
    let (dir, mut launcher) = (scratch(), Launcher::new(PROGRAM));
    launcher.leading_args.push("__rota".into());
    let mut options = LocalOptions::new(launcher, dir.path());
    options.shards = 2;
    let cluster = LocalCluster::start(options).unwrap();
    let user = Client::builder(&cluster.addresses())
        .timeout(PATIENCE)
        .connect()
        .unwrap();
    // These are names that the benchmark uses on a cluster of its own.
    user.append("b0.0", "mine").wait().unwrap();
    user.put("bhot", "mine").wait().unwrap();
    let memory = || {
        let through = Client::builder(&cluster.addresses())
            .prefer_node(NodeId(1))
            .timeout(PATIENCE);
        let through = through.connect().unwrap();
        [0, 1].map(ShardId).map(|shard| {
            through.probe(shard).wait().unwrap();
            through
                .status(NodeId(1), shard)
                .wait()
                .unwrap()
                .memory_bytes
        })
    };
    let memory_before = memory();

    let addr = format!("run --addr {}", cluster.client_address(NodeId(2)));
    for (flags, reason) in [
        ("--bandwidth 1gbit", "cannot impose --bandwidth"),
        ("--protocol raft", "--protocol mencius"),
        ("--kill 1", "cannot reach"),
        ("--data-dir .", "--data-dir would have no effect"),
        ("--cores all", "--cores would have no effect"),
    ] {
        let error = Bench::beside(&format!("{addr} {flags}")).error();
        assert!(error.contains(reason), "{flags}: {error}");
    }

    let hosts = together(&format!(
        "{addr} --workload ycsb --keys 600 --rate 100 --duration 2 --json"
    ));
    assert_eq!(memory(), memory_before);
    assert_eq!(user.get("bhot").wait().unwrap().unwrap(), "mine");
    let environment = [("ROTA_BENCH_ADDR", &*cluster.addresses())];
    let appends = Bench::beside_with("run --in-flight 6 --duration 100ms --json", &environment);
    assert_eq!(
        appends.verified_report()["cluster"],
        cluster.settings().name
    );
    assert_eq!(
        user.describe("b0.0").wait().unwrap().unwrap().end,
        Offset(1)
    );
    assert_eq!(user.read("b0.0", Offset(0), 9).wait().unwrap().len(), 1);

    let files = [0, 1].map(|host| {
        let file = dir.path().join(format!("{host}.json"));
        fs::write(&file, hosts[host].to_string()).unwrap();
        file.display().to_string()
    });
    let output = Bench::beside(&format!("merge --json {}", files.join(" "))).finish();
    let apart = |field| (number(&hosts[0][field]) - number(&hosts[1][field])).abs();
    if !output.status.success() {
        // A machine that is busy enough can hold one of them up.
        assert!(
            apart("started_unix_seconds") + apart("duration_seconds") > 0.2,
            "{output:?}"
        );
        assert!(String::from_utf8_lossy(&output.stderr).contains("shares only"));
        return skip("adding up two hosts, since this machine held one of them up");
    }
    let sum: Value = serde_json::from_slice(&output.stdout).unwrap();
    let each_rate = hosts.iter().map(|host| number(&host["ops_per_sec"]));
    assert!(
        (number(&sum["ops_per_sec"]) - each_rate.sum::<f64>()).abs() < 1.0,
        "{sum:#}"
    );
    assert!(
        sum["load"]["rate"] == 200 && sum["clients"] == 12 && sum["verified"] == true,
        "{sum:#}"
    );
    let shards = list(&sum["per_node"])
        .iter()
        .map(|node| list(&node["per_shard"]).len());
    assert!(shards.eq([2; 3]), "{sum:#}");
}
