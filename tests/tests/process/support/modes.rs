//! Running one test under every protocol and read mode.

use rota_wire::{Protocol, Reads};

/// A protocol with a read mode.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mode {
    pub protocol: Protocol,
    pub reads: Reads,
}

impl Mode {
    pub const DEFAULT: Self = Self {
        protocol: Protocol::Mencius,
        reads: Reads::ReadIndex,
    };
}

/// Makes a test of a function that takes a [`Mode`], for each mode listed.
macro_rules! under_modes {
    ($test:ident, $(#[$attribute:meta] $name:ident: $protocol:ident $reads:ident),+) => {
        mod $test {
            $(
                #[test]
                #[$attribute]
                fn $name() {
                    let protocol = rota_wire::Protocol::$protocol;
                    let reads = rota_wire::Reads::$reads;
                    super::$test(crate::support::Mode { protocol, reads });
                }
            )+
        }
    };
}

/// Hands every mode to `$then`. All but the two of the short benchmark get the attribute `$rest`.
macro_rules! with_modes {
    ($then:ident, $test:ident, $rest:meta) => {
        $then!(
            $test,
            #[cfg(test)] mencius: Mencius ReadIndex,
            #[cfg(test)] raft_star: RaftStar ReadIndex,
            #[$rest] mencius_log: Mencius Log,
            #[$rest] mencius_quorum_lease: Mencius QuorumLease,
            #[$rest] raft_star_log: RaftStar Log,
            #[$rest] raft_star_leader_lease: RaftStar LeaderLease,
            #[$rest] raft_star_quorum_lease: RaftStar QuorumLease,
            #[$rest] raft: Raft ReadIndex,
            #[$rest] raft_log: Raft Log,
            #[$rest] raft_leader_lease: Raft LeaderLease,
            #[$rest] multi_paxos: MultiPaxos ReadIndex,
            #[$rest] multi_paxos_log: MultiPaxos Log,
            #[$rest] multi_paxos_leader_lease: MultiPaxos LeaderLease,
            #[$rest] multi_paxos_quorum_lease: MultiPaxos QuorumLease,
            #[$rest] paxos_mencius: PaxosMencius ReadIndex,
            #[$rest] paxos_mencius_log: PaxosMencius Log,
            #[$rest] paxos_mencius_quorum_lease: PaxosMencius QuorumLease
        );
    };
}

/// Each function runs under every mode.
macro_rules! under_every_mode {
    ($($test:ident),+ $(,)?) => {$(
        with_modes!(under_modes, $test, cfg(test));
    )+};
}

/// Each function runs under two modes, and under the rest in the long run.
macro_rules! under_every_mode_in_the_long_run {
    ($($test:ident),+ $(,)?) => {$(
        with_modes!(under_modes, $test, ignore = "part of the long run");
    )+};
}

#[test]
fn the_list_has_every_combination() {
    macro_rules! compare {
        ($test:ident, $(#[$attribute:meta] $name:ident: $protocol:ident $reads:ident),+) => {
            let listed = [$((Protocol::$protocol, Reads::$reads)),+];
            assert!(Protocol::combinations().all(|combination| listed.contains(&combination)));
        };
    }
    with_modes!(compare, unused, cfg(test));
}
