use super::*;
use crate::report::tests::report;

/// The verdict on three idle nodes on two cores, after `change`.
fn verdict(change: impl FnOnce(&mut Report)) -> (Limit, Option<u16>, String) {
    let mut report = report("");
    change(&mut report);
    report.derive();
    let Verdict {
        limit,
        node,
        sentence,
    } = report.verdict;
    (limit, node, sentence)
}

fn send(report: &mut Report, bytes: [u64; 3]) {
    for (node, bytes) in report.per_node.iter_mut().zip(bytes) {
        (node.sent_bytes, node.link_bytes_per_sec) = (Some(bytes), Some(100));
    }
}

#[test]
fn a_full_link_is_named_even_on_a_busy_host() {
    let one = verdict(|report| {
        send(report, [4, 98, 4]);
        report.generator.host_busy = 1.0;
    });
    assert_eq!(
        one,
        (
            Limit::Link,
            Some(2),
            "node 2's link is 98% full, the others 4%".into()
        )
    );
    let all = verdict(|report| send(report, [97, 98, 99]));
    assert_eq!(
        all,
        (Limit::Link, None, "every node's link is 97-99% full".into())
    );
    assert_eq!(verdict(|report| send(report, [4, 60, 4])).0, Limit::Latency);
}

#[test]
fn cpu_is_judged_against_the_quota_or_else_a_core() {
    let capped = verdict(|report| report.per_node[2].cpu_limit_cores = Some(0.1));
    assert_eq!((capped.0, capped.1), (Limit::NodeCpu, Some(3)));
    assert!(
        capped.2.starts_with("node 3's CPU quota is 100% used"),
        "{capped:?}"
    );
    let pinned = verdict(|report| report.per_node[0].busiest_thread.running = 0.99);
    assert!(
        pinned.2.starts_with("node 1's busiest core is 99% used"),
        "{pinned:?}"
    );
}

#[test]
fn a_generator_that_only_waits_its_turn_is_not_blamed() {
    let crowded = |running: f64| {
        verdict(|report| {
            let thread = &mut report.generator.busiest_thread;
            (thread.running, thread.waiting) = (running, 1.0 - running);
            report.generator.host_busy = 1.0;
        })
    };
    assert_eq!(crowded(0.5).0, Limit::Generator);
    assert_eq!(crowded(0.15).0, Limit::Host);
    assert!(crowded(0.15).2.contains("15% with the nodes"));
}

#[test]
fn a_busy_disk_is_the_limit_only_if_calls_wait_for_it() {
    let disk = |wait_us| {
        verdict(|report| {
            let shard = &mut report.per_node[0].per_shard[0];
            (
                shard.disk_busy_seconds,
                shard.disk_requests,
                shard.disk_wait_us,
            ) = (1.0, 1, wait_us);
        })
    };
    assert_eq!(
        (disk(4000.0).0, disk(100.0).0),
        (Limit::Disk, Limit::Latency)
    );
}

#[test]
fn nothing_is_claimed_of_a_disk_that_cannot_be_seen() {
    let peer = verdict(|report| report.settings.system = SystemKind::Etcd);
    assert_eq!(peer.0, Limit::Unknown);
}

#[test]
fn a_rate_is_met_only_if_it_was_answered() {
    let at = |rate| verdict(|report| report.settings.load = Load::Rate(rate)).0;
    assert_eq!((at(1000), at(1200)), (Limit::OfferedRate, Limit::Latency));
}
