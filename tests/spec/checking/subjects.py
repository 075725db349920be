"""The specifications, each with its invariants and the specifications that it refines."""

from .case import Claims, Subject


def _claims(prefix: str, *names: str) -> Claims:
    return {name: prefix + name for name in names}


def _optimised(base: str, addition: str, *invariants: str) -> Subject:
    """An addition on its own base, whose invariants follow from refining it."""
    return Subject(base + addition, f"SpecWith{addition}", _claims("Added!", *invariants), {"RefinesBase": "Spec"})


def _ported(base: str, addition: str, optimised: Subject) -> Subject:
    """The paper's Figure 5."""
    refinements = optimised.refinements | {"RefinesOptimised": f"Optimised!{optimised.behaviour}"}
    return Subject(base + addition, optimised.behaviour, optimised.invariants, refinements)


MULTI_PAXOS = Subject("MultiPaxos", "Spec", _claims("", "ChoicesStand", "Agreement"), {})
RAFT_STAR = Subject(
    "RaftStarMapping",
    "Spec",
    _claims("", "LogsMatch", "LogsAreComplete") | _claims("Paxos!", "ChoicesStand", "Agreement"),
    {"RefinesPaxos": "Paxos!Spec", "StepsAreMapped": "[][Steps]_vars"},
)

PAXOS_PQL = _optimised("MultiPaxos", "PQL", "ReadsAreFresh")
RAFT_STAR_PQL = _ported("RaftStar", "PQL", PAXOS_PQL)

PAXOS_MENCIUS = _optimised("MultiPaxos", "Mencius", "SkipsStand", "SlotsAreUsedOnce")
RAFT_STAR_MENCIUS = _ported("RaftStar", "Mencius", PAXOS_MENCIUS)

# The generated specification and the printed one refine each other, so they have the same behaviours.
LOG_SIZE = _ported("Log", "Size", _optimised("Store", "Size", "SizeIsRight"))
FIGURE_4 = Subject(
    "Figure4",
    LOG_SIZE.behaviour,
    LOG_SIZE.invariants,
    LOG_SIZE.refinements | {"StepsAreMapped": "[][Steps]_<<logs, output>>", "RefinesPrinted": "Printed!Spec"},
)
FIGURE_4_PRINTED = Subject("Figure4", "PrintedSpec", {}, {"RefinesGenerated": LOG_SIZE.behaviour})
