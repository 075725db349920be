//! The searches that are run. The states multiply with every budget, so each search spends on a few.

use rota_wire::Protocol::{Mencius, MultiPaxos, PaxosMencius, Raft, RaftStar};
use rota_wire::{Protocol, Reads};

use super::Stale::{Kept, Sorted};
use super::{Bounds, Budgets};

/// Each row is a name, the bounds to start from, the budgets, and whatever else differs.
macro_rules! searches {
    ($(
        $name:literal: $base:expr, { $($budget:ident: $count:literal),* }
        $(, $field:ident: $value:expr)*;
    )*) => {
        &[$(Bounds {
            name: $name,
            budgets: Budgets { $($budget: $count,)* ..Budgets::NONE },
            $($field: $value,)*
            ..$base
        }),*]
    };
}

const fn plain(protocol: Protocol) -> Bounds {
    Bounds::of(protocol)
}

/// Every step is checked against MultiPaxos.
const fn refined(protocol: Protocol) -> Bounds {
    Bounds {
        refinement: true,
        ..plain(protocol)
    }
}

/// Node 1's lane is searched, and the others run without delay.
const fn first_lane(protocol: Protocol) -> Bounds {
    Bounds {
        one_lane: true,
        stale: Sorted,
        ..plain(protocol)
    }
}

/// Node 3 holds quorum leases. It stops counting on them at 1,995 ms, and its peers' grants end at
/// 2,005 ms.
const fn lease_ends(protocol: Protocol) -> Bounds {
    Bounds {
        reads: Reads::QuorumLease,
        holders: &[3],
        opening_ms: &[100],
        times_ms: &[2010],
        ..plain(protocol)
    }
}

/// Node 3's quorum leases have ended, and it asks for new ones at 2,300 ms.
const fn lease_begins(protocol: Protocol) -> Bounds {
    Bounds {
        opening_ms: &[100, 2200],
        times_ms: &[2300],
        ..lease_ends(protocol)
    }
}

/// Node 1 leads under a lease until 1,895 ms, and its peers' pledges end at 1,905 ms.
const fn leader_lease(protocol: Protocol) -> Bounds {
    Bounds {
        reads: Reads::LeaderLease,
        holders: &[1],
        times_ms: &[1910],
        ..plain(protocol)
    }
}

/// The searches of the test suite.
pub const QUICK: &[Bounds] = searches! {
    "raft-elections": plain(Raft), { values: 1, elections: 2 }, stale: Sorted;
    "raft-crash": plain(Raft), { values: 1, elections: 1, crashes: 1, stalls: 1 }, faulty: &[2];
    "raft-fetch": plain(Raft), { values: 1, elections: 1, retries: 1, fetches: 1 }, trims: true;
    "raft-leader-lease": leader_lease(Raft), { values: 1, elections: 1 };

    "raft-star-elections": plain(RaftStar), { values: 2, elections: 3 }, stale: Sorted;
    "raft-star-stale": refined(RaftStar), { values: 1, elections: 2 }, stale: Kept;
    "raft-star-crash": refined(RaftStar), { values: 1, elections: 1, crashes: 1, stalls: 1 };
    "raft-star-fetch": plain(RaftStar),
        { values: 1, elections: 1, heartbeats: 1, retries: 1, fetches: 1 }, trims: true;
    "raft-star-lease-ends": lease_ends(RaftStar), { values: 1, elections: 1 };
    "raft-star-lease-whole": lease_begins(RaftStar), { values: 1 }, times_ms: &[2300, 4210];
    "raft-star-lease-crash": lease_begins(RaftStar), { values: 1, elections: 1, crashes: 1 },
        faulty: &[1], candidates: &[1];
    "raft-star-leader-lease": leader_lease(RaftStar), { values: 1, elections: 1, crashes: 1 };

    "multi-paxos-elections": plain(MultiPaxos), { values: 2, elections: 2 }, stale: Sorted;
    "multi-paxos-crash": refined(MultiPaxos), { values: 1, elections: 1, crashes: 1, stalls: 1 };
    "multi-paxos-fetch": plain(MultiPaxos), { values: 2, elections: 1, fetches: 1 },
        stale: Sorted, trims: true;
    "multi-paxos-lease-ends": lease_ends(MultiPaxos), { values: 1, elections: 1 };

    "mencius-lanes": plain(Mencius), { values: 1, heartbeats: 1, fetches: 1 };
    "mencius-revocation": first_lane(Mencius), { values: 1, elections: 2 };
    "mencius-crash": first_lane(Mencius), { values: 1, elections: 1, crashes: 1, stalls: 1 },
        faulty: &[1], candidates: &[1], refinement: true;
    "mencius-idle": first_lane(Mencius), { values: 2, elections: 1 },
        skips_ahead: true, reserve_rounds: 4, writers: &[1, 2], candidates: &[2];
    "mencius-lease-begins": lease_begins(Mencius), { values: 1 }, writers: &[2];
    "mencius-lease-revocation": lease_ends(Mencius), { values: 1, elections: 1 },
        one_lane: true, times_ms: &[];

    "paxos-mencius-revocation": first_lane(PaxosMencius), { values: 1, elections: 1 },
        reserve_rounds: 2, refinement: true;
    "paxos-mencius-crash": first_lane(PaxosMencius),
        { values: 1, elections: 1, crashes: 1, stalls: 1 }, faulty: &[1], candidates: &[1];
    "paxos-mencius-lease-revocation": lease_ends(PaxosMencius), { values: 1, elections: 1 },
        one_lane: true, times_ms: &[];
};

/// The searches that only `rota-check` runs.
pub const DEEP: &[Bounds] = searches! {
    "deep-raft-elections": plain(Raft), { values: 1, elections: 3 }, stale: Sorted;
    "deep-raft-crash": plain(Raft), { values: 1, elections: 1, crashes: 1, stalls: 1 };

    "deep-raft-star-elections": plain(RaftStar),
        { values: 2, elections: 3, retries: 1 }, stale: Sorted;
    "deep-raft-star-refinement": refined(RaftStar), { values: 2, elections: 2 }, stale: Sorted;
    "deep-raft-star-stale": refined(RaftStar), { values: 2, elections: 1, crashes: 1, stalls: 1 },
        stale: Kept, faulty: &[1], candidates: &[1];
    "deep-raft-star-crash": plain(RaftStar), { values: 1, elections: 2, crashes: 1, stalls: 1 };
    "deep-raft-star-fetch": refined(RaftStar),
        { values: 1, elections: 1, heartbeats: 1, retries: 1, fetches: 1 }, stale: Kept;
    "deep-raft-star-leases": lease_begins(RaftStar), { values: 2 };

    "deep-multi-paxos-elections": plain(MultiPaxos), { values: 2, elections: 3 }, stale: Sorted;
    "deep-multi-paxos-crash": refined(MultiPaxos),
        { values: 1, elections: 1, crashes: 1, stalls: 1, fetches: 1 };
    "deep-multi-paxos-leases": lease_begins(MultiPaxos), { values: 1, elections: 1 };

    "deep-mencius-lanes": plain(Mencius), { values: 2 }, writers: &[1, 2];
    "deep-mencius-revocation": first_lane(Mencius), { values: 1, elections: 2 },
        reserve_rounds: 2, refinement: true;
    "deep-mencius-crash": first_lane(Mencius), { values: 2, elections: 1, crashes: 1, stalls: 1 },
        faulty: &[1], candidates: &[1];
    "deep-mencius-idle-crash": first_lane(Mencius),
        { values: 1, elections: 1, crashes: 1, stalls: 1 },
        skips_ahead: true, reserve_rounds: 4, writers: &[1, 2], faulty: &[1], candidates: &[1];
    "deep-mencius-leases": lease_ends(Mencius), { values: 1, elections: 1 }, one_lane: true;

    "deep-paxos-mencius-crash": first_lane(PaxosMencius),
        { values: 1, elections: 1, crashes: 1, stalls: 1 }, faulty: &[1];
    "deep-paxos-mencius-leases": lease_ends(PaxosMencius),
        { values: 1, elections: 1 }, one_lane: true;
};
