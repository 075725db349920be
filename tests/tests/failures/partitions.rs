//! Links that break, and owners that hold everybody up.

use std::time::Duration;

use crate::support::{EVERY_MODE, on_each};

#[test]
fn one_broken_link_deposes_nobody() {
    let both = "cut from=1 to=3; cut from=3 to=1";
    for (cut, flaps, writes) in [
        (both, false, true),
        (both, true, true),
        ("cut from=1 to=3", false, true),
        ("cut from=3 to=1", false, false),
        (both, true, false),
    ] {
        on_each(if flaps || !writes { "" } else { EVERY_MODE }, |cluster| {
            let before = cluster.elections(3);
            for round in 0..10 {
                cluster.run(if flaps && round % 2 == 1 { "heal" } else { cut });
                if writes {
                    cluster.append(1 + round % 3, "s", 1, 10);
                }
                cluster.run("wait 1500");
            }
            cluster.run("heal; wait 1000");
            assert!(cluster.elections(3) <= before + 1, "{cut}");
        });
    }
}

const STAR_ON_2: &str = "cut from=1,3,4,5 to=1,3,4,5";

#[test]
fn a_node_that_alone_reaches_a_majority_comes_to_lead() {
    on_each(&format!("nodes=5 {EVERY_MODE}"), |cluster| {
        cluster.run(STAR_ON_2);
        cluster.append(2, "s", 2, 10);
        cluster.until(10_000, "node 2 to lead every lane", |cluster| {
            (cluster.status(2).lanes.iter()).all(|lane| lane.leader.is_some_and(|id| id.0 == 2))
        });
    });
}

#[test]
fn such_a_node_with_the_stalest_log_loses_nothing() {
    on_each("nodes=5", |cluster| {
        cluster.run("partition 2 1,3,4,5");
        cluster.append(1, "s", 3, 10);
        cluster.run(&format!(
            "partition 1 2,3,4,5; {STAR_ON_2}; append node=2 s late; wait 4000"
        ));
    });
}

const MENCIUS: &str =
    "protocol=mencius,paxos-mencius reads=read-index,log,quorum-lease reserve=1000000";

#[test]
fn an_idle_or_dead_owner_stalls_the_log_once_at_the_most() {
    on_each(MENCIUS, |cluster| {
        let began = cluster.world().now;
        cluster.append(1, "s", 10, 10);
        assert_eq!(cluster.world().now, began, "an idle owner costs no time");
        cluster.run("crash node=3");
        cluster.append(1, "s", 1, 10);
        for _ in 0..10 {
            cluster.run("wait 3000");
            let began = cluster.world().now;
            cluster.append(1, "s", 3, 10);
            assert_eq!(cluster.world().now, began);
        }
        cluster.run("restart node=3");
        cluster.until(10_000, "its turns", |cluster| cluster.has_its_turns(1, 3));
    });
}

#[test]
fn a_late_owner_costs_its_lateness_and_no_timeout() {
    on_each(MENCIUS, |cluster| {
        let (elections, began) = (cluster.elections(1), cluster.world().now);
        cluster.run("hold from=3");
        for round in 0..10 {
            let lines = format!("append node=1 s {round}; wait 200; deliver from=3; settle");
            assert!(cluster.run(&lines).contains("offset"));
        }
        assert_eq!(cluster.world().now - began, Duration::from_secs(2));
        assert_eq!(cluster.elections(1), elections);
    });
}

#[test]
fn a_half_heard_value_has_one_outcome_although_its_revoker_dies() {
    on_each(&format!("nodes=5 {MENCIUS}"), |cluster| {
        cluster.run("append node=3 s half; deliver from=3 to=2; pause node=3; drop from=3");
        cluster.run(
            "campaign node=4 lane=2; settle kind=election; deliver from=4 to=5 kind=append; \
             kill node=4; drop from=4",
        );
        cluster.append(1, "s", 3, 10);
        cluster.run("resume node=3; restart node=4; await 10000");
        let records = cluster.read_all(5, "s");
        assert_eq!(records.iter().filter(|record| *record == "half").count(), 1);
        cluster.until(20_000, "its turns", |cluster| cluster.has_its_turns(1, 3));
    });
}
