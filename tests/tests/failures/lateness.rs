//! Nodes that are alive and slow, or have nothing to do.

use std::time::Duration;

use crate::support::{Cluster, on_each};

const OWNERS: &str = "protocol=mencius,paxos-mencius adaptive=true reserve=1048576";

/// Keeps node 3 writing for a while, and says how long node 1's slowest write took meanwhile.
fn slowest_write(cluster: &mut Cluster, seconds: u64) -> Duration {
    let (end, mut slowest) = (
        cluster.world().now + Duration::from_secs(seconds),
        Duration::ZERO,
    );
    while cluster.world().now < end {
        let began = cluster.world().now;
        cluster.run("append node=3 far x");
        cluster.append(1, "near", 1, 0);
        slowest = slowest.max(cluster.world().now - began);
        cluster.run("wait 100");
    }
    slowest
}

fn has_its_turns(cluster: &mut Cluster, node: u16) -> bool {
    cluster.has_its_turns(node, node)
}

#[test]
fn a_late_owner_loses_its_turns_until_it_recovers() {
    on_each(OWNERS, |cluster| {
        cluster.run("delay from=3 200");
        assert!(slowest_write(cluster, 2) >= Duration::from_millis(200));
        assert!(!has_its_turns(cluster, 3));

        let elections = cluster.elections(1);
        assert_eq!(slowest_write(cluster, 5), Duration::ZERO);
        assert_eq!(cluster.elections(1), elections);
        // A rolling restart must not wait for turns that will not come.
        assert_eq!(cluster.status(3).unready, None);

        cluster.run("heal");
        slowest_write(cluster, 2);
        assert!(has_its_turns(cluster, 3));
    });
}

#[test]
fn owners_that_are_all_far_apart_keep_their_turns() {
    on_each(OWNERS, |cluster| {
        let elections = cluster.elections(1);
        cluster.run("delay from=3 150; delay to=3 100; delay 60");
        slowest_write(cluster, 5);
        assert_eq!(cluster.elections(1), elections);
    });
}

#[test]
fn a_late_owner_that_holds_nobody_up_keeps_its_turns() {
    on_each(OWNERS, |cluster| {
        let elections = cluster.elections(1);
        cluster.run("delay from=3 200");
        for _ in 0..30 {
            cluster.append(1, "near", 1, 0);
            cluster.run("wait 100");
        }
        assert_eq!(cluster.elections(1), elections);
    });
}

#[test]
fn a_leader_waits_a_moment_for_a_follower_at_the_edge_of_its_memory() {
    on_each("window=9000 cache=9000 chunk=1000", |cluster| {
        let lasted = |cluster: &mut Cluster| {
            let began = cluster.world().now;
            cluster.append(1, "s", 60, 500);
            cluster.world().now - began
        };
        assert_eq!(lasted(cluster), Duration::ZERO);
        cluster.run("hold from=3 kind=ack");
        let waited = lasted(cluster);
        assert!((100..=200).contains(&waited.as_millis()), "{waited:?}");
        // One that stays behind costs nothing more.
        assert_eq!(lasted(cluster), Duration::ZERO);
    });
}

#[test]
fn a_cluster_at_rest_speaks_seldom_and_is_quick_again_for_a_write() {
    on_each("adaptive=true", |cluster| {
        let beats_in_400_ms = |cluster: &mut Cluster| {
            let said = cluster.run(
                "hold from=1 to=2 kind=progress; wait 400; messages from=1 to=2; heal; settle",
            );
            said.matches("progress").count()
        };
        let elections = cluster.elections(1);
        cluster.run("wait 3000");
        assert_eq!(beats_in_400_ms(cluster), 2);
        cluster.append(3, "s", 1, 0);
        assert!(beats_in_400_ms(cluster) >= 7);
        assert_eq!(cluster.elections(1), elections);
    });
}

#[test]
fn one_slow_link_costs_only_one_of_its_ends_its_turns() {
    on_each(OWNERS, |cluster| {
        cluster.run("delay from=1 to=3 100; delay from=3 to=1 100");
        slowest_write(cluster, 3);
        let elections = cluster.elections(2);
        slowest_write(cluster, 5);
        assert_eq!(
            [1, 2, 3].map(|node| has_its_turns(cluster, node)),
            [true, true, false]
        );
        assert_eq!(cluster.elections(2), elections);
    });
}

#[test]
fn owners_cut_their_back_off_short_when_no_other_is_left() {
    on_each(OWNERS, |cluster| {
        for _ in 0..5 {
            cluster.until(40_000, "the turns", |it| {
                has_its_turns(it, 1) && has_its_turns(it, 3)
            });
            cluster.run("campaign node=2 lane=0; campaign node=2 lane=2; wait 100");
        }
        assert!(!has_its_turns(cluster, 1) && !has_its_turns(cluster, 3));
        cluster.run("kill node=2; append node=1 s x; await 1000 client=1");
    });
}

#[test]
fn an_owner_that_answers_calls_at_once_and_fills_its_lane_late_loses_it() {
    on_each(OWNERS, |cluster| {
        cluster.run("delay from=3 lane=2 kind=append 75");
        let elections = cluster.elections(1);
        for _ in 0..40 {
            cluster.run("append node=3 far x");
            cluster.append(1, "near", 1, 0);
        }
        assert!(cluster.elections(1) > elections);
    });
}

#[test]
fn the_longest_queue_of_an_overloaded_cluster_costs_no_turns() {
    on_each(OWNERS, |cluster| {
        slowest_write(cluster, 1);
        let elections = cluster.elections(1);
        cluster.run("delay from=3 kind=roll-call 400; delay kind=ack 75");
        slowest_write(cluster, 5);
        assert_eq!(cluster.elections(1), elections);
    });
}

/// Writes through node 1 for a while, and counts the fetches that have been held back.
fn fetches_during(cluster: &mut Cluster, writes: usize) -> usize {
    for _ in 0..writes {
        cluster.run("append node=1 s x; wait 130");
    }
    cluster.run("messages kind=fetch").matches("fetch").count()
}

#[test]
fn a_follower_does_not_fetch_what_is_only_queued_on_its_link() {
    on_each("", |cluster| {
        cluster.run("delay from=1 to=3 150");
        fetches_during(cluster, 3);
        cluster.run("hold kind=fetch");
        assert_eq!(fetches_during(cluster, 20), 0);
        cluster.run("cut from=1 to=3");
        assert!(fetches_during(cluster, 5) > 0);
    });
}

#[test]
fn a_follower_fetches_once_the_queue_on_its_link_is_long() {
    on_each("protocol=raft-star,raft,multi-paxos", |cluster| {
        // A follower that its leader has not been feeding fetches at once.
        cluster.run("append node=1 s x; wait 50; hold from=1 to=3; hold kind=fetch");
        // The link carries two appends in the time that three are sent.
        let mut fetches_after = |rounds| {
            for _ in 0..rounds {
                cluster.run("append node=1 s x; wait 50; append node=1 s x; wait 50");
                cluster.run("deliver from=1 to=3 kind=append count=4");
            }
            fetches_during(cluster, 0)
        };
        assert_eq!(fetches_after(10), 0);
        assert!(fetches_after(40) > 0);
    });
}

#[test]
fn an_owner_holds_writes_back_for_its_own_queue_and_not_for_slow_answers() {
    for (delayed, holds_back) in [("from=1", true), ("to=1", false)] {
        on_each("protocol=mencius,paxos-mencius window=192000", |cluster| {
            let mut burst = |before: &str, after: &str| {
                cluster.run(before);
                for _ in 0..8 {
                    cluster.run("append node=1 s load size=2000");
                }
                cluster.run(after)
            };
            burst(
                &format!("wait 200; delay {delayed} 150; wait 300"),
                "wait 500",
            );
            let sent = burst("hold from=1 to=2", "messages from=1 to=2 kind=append");
            let sent = sent.matches("load").count();
            assert_eq!(sent < 8, holds_back, "{sent} sent");
        });
    }
}
