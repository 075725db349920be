"""The searches that must pass, and their bounds."""

from dataclasses import replace

from . import subjects
from .case import Bounds, Case, Claims, majorities, tla_set

_NO_CRASH = "Search!NoCrash"
_ORDERLY = "Search!Orderly"
_NO_LEARNING = "Search!OnlyLearn({})"
_CALM = (_NO_CRASH, _ORDERLY, _NO_LEARNING)


def cluster(ballots: list[int], length: int, values: str, *limits: str, **constants: str) -> Bounds:
    """Three nodes, unless `constants` says otherwise."""
    common = {
        "Node": "{1, 2, 3}",
        "Quorum": majorities(3),
        "Ballot": tla_set(ballots),
        "Length": str(length),
        "Value": tla_set(f'"{value}"' for value in values.split()),
    }
    return Bounds(common | constants, limits)


def turns(ballots: list[int], length: int, *limits: str, **constants: str) -> Bounds:
    return cluster(ballots, length, "x skip noop", *limits, **constants)


def leases(ballots: list[int], length: int, *limits: str, grantors: str = "{1, 2}") -> Bounds:
    return cluster(ballots, length, "x", *limits, Grantor=grantors, Holder="{3}")


_EVENTS = {
    "Survival": "Search!ValueSurvivesItsLeader",
    "Replacement": "Search!AcceptedValueIsReplaced",
    "LaterLearning": "Search!LaterLeaderLearns",
    "Hole": "Search!AcceptsBehindAHole",
    "Padding": r"\E n \in Node : Pad(n)",
    "FollowerLearning": r"\E n \in Node : ~leads[n] /\ chosen'[n] # chosen[n]",
    "LocalRead": r"\E h \in Holder : Added!LocalRead(h) /\ Len(chosen[h]) = Length",
    "WaitingRead": r"\E h \in Holder : Added!HoldsQuorum(h) /\ ~Added!LocalRead(h)",
    "WaitingWrite": r"leads[1] /\ Added!IsChosen(First, 1) /\ \A Q \in Quorum : ~Added!OnLearn(1, 1, Q)",
    "EarlySkip": r"\E i \in skipped[2] : \A b \in Ballot : ~Added!IsChosen(b, i)",
    "OverruledSkip": r'\E i \in skipped[3], b \in Ballot : Added!IsChosen(b, i) /\ proposals[b][i] = "noop"',
    "LostProposal": r"leads[1] /\ Len(proposals[ballot[1]]) < Len(proposals[First])",
    "FreshSlot": r'floor = 1 /\ proposals[ballot[1]] = <<"noop", "x">>',
    "RelayedNoop": r'proposals[31] = <<"noop">> /\ proposals[43] = <<"x">> /\ Added!IsChosen(43, 1)',
}


def reach(*events: str) -> Claims:
    return {event: _EVENTS[event] for event in events}


_FIGURE_4 = Bounds({"Length": "3", "Value": '{"x", "y"}'})

# With no crash, it takes five nodes for an owner to pass on a no-op that then loses. Node 1 owns the lane,
# 2 revokes it, 1 returns and 3 revokes it again; 4 and 5 elect each of them.
_FIVE_NODES = turns(
    [11, 22, 31, 43],
    1,
    *_CALM,
    "Search!OnlyAccept({<<11, 1>>, <<11, 3>>, <<22, 2>>, <<22, 1>>, <<31, 1>>, <<43, 3>>, <<43, 4>>, <<43, 5>>})",
    r"\A n \in Node : logBallot'[n] # First => log'[n] # <<>>",
    Node="{1, 2, 3, 4, 5}",
    Quorum="{{1, 4, 5}, {2, 4, 5}, {3, 4, 5}}",
)

# Nodes 1 and 2 lead in turn, and 3 elects them.
_FOUR_TERMS = cluster([11, 22, 31, 42], 1, "x y", *_CALM, Quorum="{{1, 3}, {2, 3}}")
_LEASES = leases([11, 22], 1, _NO_CRASH, _ORDERLY)
_LEASE_EVENTS = reach("LocalRead", "WaitingRead", "WaitingWrite")
_REVOCATION = turns([11, 22], 1, "Search!OnlyLearn({2})")
_REVOCATION_EVENTS = reach("EarlySkip", "OverruledSkip", "Survival", "LaterLearning")
_RESTART = turns([11, 21], 2, _ORDERLY, _NO_LEARNING, Quorum="{{1, 2}}", Node="{1, 2}")
_RESTART_EVENTS = reach("EarlySkip", "LostProposal", "FreshSlot")
_RETURN = turns([11, 22, 31], 1, _NO_LEARNING)
_RETURN_EVENTS = reach("EarlySkip", "OverruledSkip", "Survival", "LostProposal")
_CHANGES = reach("Survival", "Replacement")
_LEARNING = _CHANGES | reach("LaterLearning", "FollowerLearning")

_SMALL = [
    Case("figure-4", subjects.FIGURE_4, _FIGURE_4, {"FullLog": "size = Length"}),
    Case("figure-4-printed", subjects.FIGURE_4_PRINTED, _FIGURE_4),
    Case("multi-paxos-elections", subjects.MULTI_PAXOS, cluster([11, 22, 33], 1, "x", _NO_LEARNING), _CHANGES),
    Case("multi-paxos-holes", subjects.MULTI_PAXOS, cluster([11, 22], 2, "x", *_CALM), reach("Hole")),
    Case("multi-paxos-learning", subjects.MULTI_PAXOS, cluster([11, 22], 1, "x"), _LEARNING),
    Case("raft-star-elections", subjects.RAFT_STAR, cluster([11, 22, 33], 1, "x", _ORDERLY, _NO_LEARNING), _CHANGES),
    Case("raft-star-four-terms", subjects.RAFT_STAR, _FOUR_TERMS, _CHANGES),
    Case("raft-star-padding", subjects.RAFT_STAR, cluster([11, 22], 2, "x", _NO_LEARNING), reach("Padding")),
    Case("raft-star-learning", subjects.RAFT_STAR, cluster([11, 22], 1, "x"), _LEARNING),
    Case("paxos-pql", subjects.PAXOS_PQL, _LEASES, _LEASE_EVENTS | reach("LaterLearning")),
    Case("raft-star-pql", subjects.RAFT_STAR_PQL, _LEASES, _LEASE_EVENTS | reach("LaterLearning")),
    Case("raft-star-pql-two-writes", subjects.RAFT_STAR_PQL, leases([11], 2, _NO_CRASH), _LEASE_EVENTS),
    Case("paxos-mencius-revocation", subjects.PAXOS_MENCIUS, _REVOCATION, _REVOCATION_EVENTS),
    Case("paxos-mencius-restart", subjects.PAXOS_MENCIUS, _RESTART, _RESTART_EVENTS),
    Case("raft-star-mencius-revocation", subjects.RAFT_STAR_MENCIUS, _REVOCATION, _REVOCATION_EVENTS),
    Case("raft-star-mencius-restart", subjects.RAFT_STAR_MENCIUS, _RESTART, _RESTART_EVENTS),
    Case("raft-star-mencius-five-nodes", subjects.RAFT_STAR_MENCIUS, _FIVE_NODES, reach("RelayedNoop")),
]

_DEEP = [
    Case("multi-paxos-elections", subjects.MULTI_PAXOS, cluster([11, 22, 33], 1, "x"), _LEARNING),
    Case("multi-paxos-holes", subjects.MULTI_PAXOS, cluster([11, 22], 2, "x", _NO_LEARNING), reach("Hole")),
    Case("raft-star-elections", subjects.RAFT_STAR, cluster([11, 22, 33], 1, "x"), _LEARNING),
    Case("raft-star-logs", subjects.RAFT_STAR, cluster([11, 22], 2, "x y"), _LEARNING | reach("Padding")),
    Case("paxos-pql", subjects.PAXOS_PQL, leases([11, 22], 1), _LEASE_EVENTS),
    Case("raft-star-pql", subjects.RAFT_STAR_PQL, leases([11, 22], 1), _LEASE_EVENTS),
    Case("raft-star-pql-two-writes", subjects.RAFT_STAR_PQL, leases([11], 2, grantors="{1, 2, 3}"), _LEASE_EVENTS),
    Case("paxos-mencius-return", subjects.PAXOS_MENCIUS, _RETURN, _RETURN_EVENTS),
    Case("raft-star-mencius-return", subjects.RAFT_STAR_MENCIUS, _RETURN, _RETURN_EVENTS),
    Case("raft-star-mencius-restart", subjects.RAFT_STAR_MENCIUS, turns([11, 21], 2, _NO_LEARNING), _RESTART_EVENTS),
]

SEARCHES = [*_SMALL, *(replace(case, name=f"deep-{case.name}", deep=True) for case in _DEEP)]
