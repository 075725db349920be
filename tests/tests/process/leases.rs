//! Lease holders that are paused, cut off and resumed.

use std::time::Duration;

use rota_wire::{ErrorKind, NodeId};

use crate::support::{Mode, Sandbox, client_of, eventually, status_of};

under_modes!(
    a_holder_that_wakes_up_alone_does_not_answer,
    #[cfg(test)] mencius: Mencius QuorumLease,
    #[cfg(test)] paxos_mencius: PaxosMencius QuorumLease,
    #[cfg(test)] raft_star_quorum: RaftStar QuorumLease,
    #[cfg(test)] multi_paxos_quorum: MultiPaxos QuorumLease,
    #[cfg(test)] raft_star_leader: RaftStar LeaderLease,
    #[cfg(test)] multi_paxos_leader: MultiPaxos LeaderLease,
    #[cfg(test)] raft_leader: Raft LeaderLease
);

fn a_holder_that_wakes_up_alone_does_not_answer(mode: Mode) {
    let sandbox = Sandbox::new();
    let cluster = sandbox.cluster(mode, 3, 1);
    let suspend = |nodes: &[NodeId]| nodes.iter().for_each(|&node| cluster.suspend(node));
    let resume = |nodes: &[NodeId]| nodes.iter().for_each(|&node| cluster.resume(node));
    let asker = client_of(&cluster, NodeId(1));
    asker.put("x", "old").wait().unwrap();

    // A node is known to hold a lease once it has answered with every other node stopped.
    let mut found = None;
    eventually("a node answers alone", || {
        let status = status_of(&asker, NodeId(1));
        let Some(holder) = status.lanes[0].leader else {
            return false;
        };
        let others: Vec<_> = cluster
            .running()
            .into_iter()
            .filter(|&node| node != holder)
            .collect();
        let reader = client_of(&cluster, holder);
        reader.get("x").wait().unwrap();
        suspend(&others);
        let alone = reader
            .with_timeout(Duration::from_millis(200))
            .get("x")
            .wait();
        resume(&others);
        found = Some((holder, others, reader));
        alone.is_ok_and(|value| value.unwrap() == "old")
    });
    let (holder, others, reader) = found.unwrap();

    let writer = client_of(&cluster, others[0]);
    writer.put("other", "opens the session").wait().unwrap();
    suspend(&[holder]);
    writer.put("x", "new").wait().unwrap();
    suspend(&others);
    let read = reader.with_timeout(Duration::from_millis(800)).get("x");
    resume(&[holder]);
    match read.wait() {
        Ok(value) => assert_eq!(value.unwrap(), "new"),
        Err(error) => assert_eq!(error.kind(), ErrorKind::Timeout),
    }

    resume(&others);
    assert_eq!(reader.get("x").wait().unwrap().unwrap(), "new");
    cluster.stop().unwrap();
}
