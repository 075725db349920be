//! The example of `docs/protocols.md`: an optimisation written once, and run on both cores.

use std::time::Duration;

use rota_engine::consensus::{Optimisation, Request, Situation};
use rota_tests::script::Stage;
use rota_tests::simulation::{self, Plan};
use rota_tests::world::{Failure, Setup, World};
use rota_wire::protocol::LaneId;
use rota_wire::{NodeId, Protocol, Reads};

// example: start
/// Keeps the leader on one node, such as the one nearest to the writers.
#[derive(Debug)]
struct PreferredLeader {
    preferred: bool,
    next_try: Duration,
}

impl Optimisation for PreferredLeader {
    fn next_request(&mut self, situation: &Situation<'_>) -> Option<Request> {
        let lane = LaneId(0);
        let paxos = situation.paxos(lane);
        let caught_up = paxos.chosen() >= situation.needed(lane);
        let wanted = self.preferred && caught_up && !paxos.phase1_succeeded();
        (wanted && situation.now >= self.next_try).then(|| {
            self.next_try = situation.now + Duration::from_secs(1);
            Request::Campaign { lane, forced: true }
        })
    }
}
// example: end

const PREFERRED: NodeId = NodeId(3);
const CORES: [Protocol; 2] = [Protocol::RaftStar, Protocol::MultiPaxos];

fn with_example(seed: u64, protocol: Protocol) -> Plan {
    let mut plan = Plan::new(seed);
    plan.setup = Setup {
        nodes: 3,
        protocol,
        reads: Reads::ReadIndex,
        optimisation: Some(|node| {
            Box::new(PreferredLeader {
                preferred: node == PREFERRED,
                next_try: Duration::ZERO,
            })
        }),
        ..plan.setup
    };
    plan
}

#[test]
fn the_preferred_node_gets_the_lead_back_on_both_cores() {
    for protocol in CORES {
        let mut stage = Stage::new(World::new(with_example(0, protocol).setup).unwrap());
        let leaders = |stage: &mut Stage| {
            stage.pass(Duration::from_secs(3)).unwrap();
            let leads = |&id: &NodeId| {
                stage
                    .world
                    .shard(id)
                    .is_some_and(|shard| shard.lanes().any(|lane| lane.leads))
            };
            stage.world.ids().filter(leads).collect::<Vec<_>>()
        };
        assert_eq!(leaders(&mut stage), [PREFERRED], "{protocol}");
        stage.world.fail(PREFERRED, Failure::Kill);
        assert_eq!(leaders(&mut stage), [NodeId(1)], "{protocol}");
        stage.world.start(PREFERRED).unwrap();
        assert_eq!(leaders(&mut stage), [PREFERRED], "{protocol}");
    }
}

#[test]
fn it_costs_neither_core_its_safety() {
    for (protocol, seed) in CORES.into_iter().cycle().zip(0..8) {
        simulation::run_plan(with_example(seed, protocol), false).unwrap();
    }
}

#[test]
fn the_manual_shows_this_code() {
    let (_, rest) = include_str!("optimisation.rs")
        .split_once("// example: start\n")
        .unwrap();
    let (example, _) = rest.split_once("// example: end").unwrap();
    assert!(include_str!("../../docs/protocols.md").contains(example));
}
