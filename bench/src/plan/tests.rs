use std::collections::BTreeSet;

use clap::Parser;

use super::*;
use crate::args::Args;
use crate::suite;

/// The first plan that `rota-bench run` makes of `flags` on a machine with so many cores.
/// It reads no `ROTA_*` variable, which could name a real cluster.
pub fn plan(cores: usize, flags: &str) -> Plan {
    let words = ["rota-bench", "run"].into_iter();
    let args = Args::try_parse_from(words.chain(flags.split_whitespace())).unwrap();
    let machine = Machine {
        cores: (0..cores).collect(),
        parallelism: cores,
        ..Machine::inspect(None).unwrap()
    };
    suite::series(&args, &machine).unwrap().remove(0).plan
}

#[test]
fn defaults_fit_the_machine_and_the_size() {
    let shape = |plan: Plan| {
        let in_flight = plan.saturating_in_flight();
        (plan.shards, plan.clients, plan.generators, in_flight)
    };
    assert_eq!(shape(plan(2, "")), (1, 3, 1, 49152));
    assert_eq!(shape(plan(2, "--size 4k")), (1, 3, 1, 3072));
    assert_eq!(shape(plan(2, "--size 4MiB")), (1, 3, 1, 3));
    assert_eq!(shape(plan(16, "--size 4k")), (4, 12, 4, 12288));
}

#[test]
fn default_clients_cover_every_pair_of_node_and_shard() {
    for (nodes, shards) in [(1, 4), (3, 1), (3, 3), (3, 4), (3, 6), (5, 10), (7, 2)] {
        let plan = plan(2, &format!("--nodes {nodes} --shards {shards}"));
        let pair = |client| (plan.node_of(client), plan.shard_of(client));
        let pairs: BTreeSet<_> = (0..plan.clients).map(pair).collect();
        assert_eq!(pairs.len(), nodes * shards);
        let first: BTreeSet<_> = (0..shards).map(|client| plan.shard_of(client)).collect();
        assert_eq!(first.len(), shards);
    }
}

#[test]
fn writers_may_be_in_one_region() {
    let plan = plan(2, "--wan paper --writers ireland --clients 4");
    assert_eq!([0, 1, 2, 3].map(|client| plan.node_of(client).0), [3; 4]);
}

#[test]
fn records_are_read_back_through_another_live_node() {
    let readers = |plan: Plan| [0, 1, 2].map(|client| plan.reader_of(client).0);
    assert_eq!(readers(plan(2, "")), [2, 3, 1]);
    assert_eq!(readers(plan(2, "--kill 2")), [3, 3, 1]);
}
