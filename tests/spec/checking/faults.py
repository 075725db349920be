"""Planted faults. Each changes a copy of the specifications, and one claim must then fail with a trace."""

from dataclasses import replace

from .case import Case, Edit
from .searches import SEARCHES

_SEARCHES = {search.name: search for search in SEARCHES}


def _fault(name: str, search: str, breaks: str, *edits: Edit) -> Case:
    """It has the bounds of `search`, which passes without the edits."""
    return replace(_SEARCHES[search], name=f"fault-{name}", reaches={}, edits=edits, breaks=breaks, long=False)


# The paper's Figures 14 and 15: a no-op that comes from the owner is executed at once.
_LITERAL_SKIP = Edit(
    "Mencius",
    "proposals[b][i] = Skip}",
    r"Candidate(b) = Owner /\ proposals[b][i] \in {Skip, Noop}}",
)

# Raft's vote. The last entry's term is the first term whose leader held the whole log.
_LAST_TERM = Edit(
    "RaftStar",
    "[ballot |-> logBallot[n], end",
    r"[ballot |-> -Max({-t : t \in {u \in Ballot : IsPrefix(log[n], appends[u].entries)}}), end",
)


def _deposes(module: str, step: str, first_variable: str) -> Edit:
    """An added step changes one of the base's variables, which the generator would have refused."""
    call = f"Added!{step}\n    /\\ "
    old = f"{call}UNCHANGED <<{first_variable}, leads,"
    return Edit(module, old, f"{call}leads' = [n \\in Node |-> FALSE] /\\ UNCHANGED <<{first_variable},")


FAULTS = [
    # Invariants.
    _fault("size-not-counted", "figure-4", "SizeIsRight", Edit("Size", r"table[k] = {} /\ ", "")),
    _fault(
        "lowest-ballot-wins",
        "multi-paxos-elections",
        "ChoicesStand",
        Edit("MultiPaxos", "r[i].bal >= s[i].bal", "r[i].bal <= s[i].bal"),
    ),
    _fault(
        "minority-learns",
        "multi-paxos-elections",
        "Agreement",
        Edit("MultiPaxos", r"\A m \in Q : i \in acks[ballot[n]][m]", r"\E m \in Q : i \in acks[ballot[n]][m]"),
    ),
    _fault(
        "old-log-ballot",
        "raft-star-padding",
        "LogsMatch",
        Edit("RaftStar", "[logBallot EXCEPT ![n] = t]", "logBallot"),
    ),
    _fault(
        "partial-install",
        "raft-star-padding",
        "LogsAreComplete",
        Edit("RaftStar", "k >= appends[t].electedEnd", "TRUE"),
    ),
    _fault("holders-ignored", "raft-star-pql", "ReadsAreFresh", Edit("PQL", r"i \in acks[ballot[n]][h]", "TRUE")),
    _fault("grant-has-no-index", "raft-star-pql", "ReadsAreFresh", Edit("PQL", "= Horizon(g)]", "= 0]")),
    _fault("literal-skip", "raft-star-mencius-five-nodes", "SkipsStand", _LITERAL_SKIP),
    _fault("slot-used-again", "raft-star-mencius-restart", "SlotsAreUsedOnce", Edit("Mencius", r" /\ floor < i", "")),
    _fault(
        "anyone-proposes", "paxos-mencius-revocation", "SkipsStand", Edit("Mencius", r"n = Owner /\ floor", "floor")
    ),
    # Raft* and its mapping.
    _fault(
        "truncation",
        "raft-star-padding",
        "RefinesPaxos",
        Edit("RaftStar", "    /\\ k >= Len(log[n])\n    /\\", "    /\\"),
    ),
    _fault(
        "extras-from-lowest",
        "raft-star-five-nodes",
        "RefinesPaxos",
        Edit("RaftStar", ">= w.logBallot", "<= w.logBallot"),
    ),
    _fault("last-term-vote", "raft-star-four-terms", "RefinesPaxos", _LAST_TERM),
    _fault(
        "wrong-parameter",
        "raft-star-padding",
        "StepsAreMapped",
        Edit("RaftStarMapping", "Phase2b(n, t, 1..k)", "Phase2b(n, t, {k})"),
    ),
    # Mistakes that a port by hand could make.
    _fault(
        "pql-misses-install",
        "raft-star-pql",
        "RefinesOptimised",
        Edit("RaftStarPQL", "Added!OnPhase2b(n, t, 1..k)", "UNCHANGED notes"),
    ),
    _fault(
        "mencius-misses-extend",
        "raft-star-mencius-revocation",
        "RefinesOptimised",
        Edit("RaftStarMencius", "Added!OnPhase2b(n, term[n], 1..k)", "UNCHANGED skipped"),
    ),
    _fault("size-misses-write", "figure-4", "RefinesOptimised", Edit("LogSize", "Added!OnPut(i, v)", "size' = size")),
    _fault("paxos-pql-mutates", "paxos-pql", "RefinesBase", _deposes("MultiPaxosPQL", "Expire(g, h)", "ballot")),
    _fault("raft-star-pql-mutates", "raft-star-pql", "RefinesBase", _deposes("RaftStarPQL", "Expire(g, h)", "term")),
    _fault(
        "paxos-mencius-mutates",
        "paxos-mencius-restart",
        "RefinesBase",
        _deposes("MultiPaxosMencius", "Reserve", "ballot"),
    ),
    _fault(
        "raft-star-mencius-mutates",
        "raft-star-mencius-restart",
        "RefinesBase",
        _deposes("RaftStarMencius", "Reserve", "term"),
    ),
    _fault(
        "size-mutates", "figure-4", "RefinesBase", Edit("LogSize", r"/\ Read(i)", r"/\ output' = Value /\ logs' = logs")
    ),
    # Figure 4.
    _fault("wrong-key", "figure-4", "StepsAreMapped", Edit("LogMapping", "Get(i)", "Get(0)")),
    _fault("log-has-gaps", "figure-4", "RefinesPrinted", Edit("Log", "i > 0 => logs[i - 1] # {}", "TRUE")),
    _fault("log-takes-one", "figure-4-printed", "RefinesGenerated", Edit("Log", "i > 0 => logs[i - 1] # {}", "i = 0")),
]
