"""The searches that must pass, and their bounds."""

from dataclasses import replace

from . import subjects
from .case import Bounds, Case, Claims, majorities, tla_set

_NO_CRASH = "Search!NoCrash"
_ORDERLY = "Search!Orderly"
_NO_LEARNING = "Search!NoLearning"
_EVERY_NODE = "{1, 2, 3}"
_CALM = (_NO_CRASH, _ORDERLY, _NO_LEARNING)


def cluster(ballots: list[int], length: int, values: str, *limits: str, **constants: str) -> Bounds:
    """Three nodes, unless `constants` says otherwise."""
    common = {
        "Node": _EVERY_NODE,
        "Quorum": majorities(3),
        "Ballot": tla_set(ballots),
        "Length": str(length),
        "Value": tla_set(f'"{value}"' for value in values.split()),
    }
    return Bounds(common | constants, limits)


def turns(ballots: list[int], length: int, *limits: str, **constants: str) -> Bounds:
    return cluster(ballots, length, "x skip noop", *limits, **constants)


def leases(ballots: list[int], length: int, grantors: str = "{1, 2}") -> Bounds:
    return cluster(ballots, length, "x", Grantor=grantors, Holder="{3}")


_EVENTS = {
    "Survival": "Search!ValueSurvivesItsLeader",
    "Replacement": "Search!AcceptedValueIsReplaced",
    "LaterLearning": "Search!LaterLeaderLearns",
    "Hole": "Search!AcceptsBehindAHole",
    "Padding": r"\E n \in Node : Pad(n)",
    "RivalExtras": r'log[1] = <<"x">> /\ log[2] = <<"noop">> /\ log[3] = <<>> /\ BecomeLeader(3, {1, 2, 3})',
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
_RELAYED_NOOP = turns(
    [11, 22, 31, 43],
    1,
    *_CALM,
    "Search!OnlyAccept({<<11, 1>>, <<11, 3>>, <<22, 2>>, <<22, 1>>, <<31, 1>>, <<43, 3>>, <<43, 4>>, <<43, 5>>})",
    r"\A n \in Node : logBallot'[n] # First => log'[n] # <<>>",
    Node="{1, 2, 3, 4, 5}",
    Quorum="{{1, 4, 5}, {2, 4, 5}, {3, 4, 5}}",
)

# With three nodes, no two voters ever report different extra entries. Here 1 and 2 each accept an entry alone,
# 4 and 5 elect 3 without either, and 3 then stands again.
_RIVAL_EXTRAS = cluster(
    [11, 22, 33, 43],
    1,
    "x",
    *_CALM,
    "Search!OnlyAccept({<<11, 1>>, <<22, 2>>, <<43, 3>>})",
    r"\A n \in Node \ {3} : logBallot'[n] # First => log'[n] # <<>>",
    Node="{1, 2, 3, 4, 5}",
    Quorum="{{2, 4, 5}, {3, 4, 5}, {1, 2, 3}}",
)

# Nodes 1 and 2 lead in turn, and 3 elects them.
_FOUR_TERMS = cluster([11, 22, 31, 42], 1, "x y", *_CALM, Quorum="{{1, 3}, {2, 3}}")

_RESTART = turns([11, 21], 2, _ORDERLY, _NO_LEARNING, Node="{1, 2}", Quorum="{{1, 2}}")

_CHANGES = reach("Survival", "Replacement")
_LEARNING = _CHANGES | reach("LaterLearning", "FollowerLearning")
_READS = reach("LocalRead", "WaitingRead", "WaitingWrite")
_SKIPS = _LEARNING | reach("EarlySkip", "OverruledSkip")
_RESERVATION = reach("EarlySkip", "LostProposal", "FreshSlot")

_SMALL = [
    Case("figure-4", subjects.FIGURE_4, _FIGURE_4, {"FullLog": "size = Length"}),
    Case("figure-4-printed", subjects.FIGURE_4_PRINTED, _FIGURE_4),
    Case("multi-paxos-elections", subjects.MULTI_PAXOS, cluster([11, 22, 33], 1, "x"), _LEARNING, long=True),
    Case("multi-paxos-holes", subjects.MULTI_PAXOS, cluster([11, 22], 2, "x", *_CALM), reach("Hole")),
    Case("raft-star-elections", subjects.RAFT_STAR, cluster([11, 22, 33], 1, "x"), _LEARNING, long=True),
    Case("raft-star-padding", subjects.RAFT_STAR, cluster([11, 22], 2, "x", _NO_LEARNING), reach("Padding")),
    Case("raft-star-four-terms", subjects.RAFT_STAR, _FOUR_TERMS, _CHANGES),
    Case("raft-star-five-nodes", subjects.RAFT_STAR, _RIVAL_EXTRAS, reach("RivalExtras")),
    Case("paxos-pql", subjects.PAXOS_PQL, leases([11, 22], 1), _READS | _LEARNING, long=True),
    Case("raft-star-pql", subjects.RAFT_STAR_PQL, leases([11, 22], 1), _READS | _LEARNING, long=True),
    Case("paxos-mencius-revocation", subjects.PAXOS_MENCIUS, turns([11, 22], 1), _SKIPS),
    Case("paxos-mencius-restart", subjects.PAXOS_MENCIUS, _RESTART, _RESERVATION),
    Case("raft-star-mencius-revocation", subjects.RAFT_STAR_MENCIUS, turns([11, 22], 1), _SKIPS),
    Case("raft-star-mencius-restart", subjects.RAFT_STAR_MENCIUS, _RESTART, _RESERVATION),
    Case("raft-star-mencius-five-nodes", subjects.RAFT_STAR_MENCIUS, _RELAYED_NOOP, reach("RelayedNoop")),
]

_DEEP = [
    Case("multi-paxos-logs", subjects.MULTI_PAXOS, cluster([11, 22], 2, "x"), _LEARNING | reach("Hole")),
    Case("raft-star-elections", subjects.RAFT_STAR, cluster([11, 22, 33], 1, "x y"), _LEARNING),
    Case("raft-star-logs", subjects.RAFT_STAR, cluster([11, 22], 2, "x y"), _LEARNING | reach("Padding")),
    Case("raft-star-pql", subjects.RAFT_STAR_PQL, leases([11, 22], 1, grantors=_EVERY_NODE), _READS | _LEARNING),
    Case("raft-star-pql-two-writes", subjects.RAFT_STAR_PQL, leases([11], 2, grantors=_EVERY_NODE), _READS),
    Case("paxos-mencius-return", subjects.PAXOS_MENCIUS, turns([11, 22, 31], 1), _SKIPS),
    Case("raft-star-mencius-return", subjects.RAFT_STAR_MENCIUS, turns([11, 22, 31], 1), _SKIPS),
    Case("raft-star-mencius-restart", subjects.RAFT_STAR_MENCIUS, turns([11, 21], 2, _NO_LEARNING), _RESERVATION),
]

SEARCHES = [*_SMALL, *(replace(case, name=f"deep-{case.name}", long=True, deep=True) for case in _DEEP)]
