"""What one run of TLC is, and the module and configuration that ask for it."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import combinations

Claims = dict[str, str]
"""TLA+ formulas, by a name that is also a TLA+ identifier."""

# No step reads a vote once its election is over, so states that differ only in such votes count as one.
_VIEWS = {
    "promises": r"{p \in promises : Search!Campaigns(p.bal)}",
    "votes": r"{v \in votes : Search!Campaigns(v.term)}",
}


@dataclass(frozen=True)
class Subject:
    """A specification, and what should be true of it."""

    module: str
    behaviour: str
    invariants: Claims
    refinements: Claims


@dataclass(frozen=True)
class Bounds:
    constants: dict[str, str]
    limits: tuple[str, ...] = ()
    """Actions that every explored step must satisfy. A step that does not is checked, but leads nowhere."""


@dataclass(frozen=True)
class Edit:
    module: str
    old: str
    new: str


@dataclass(frozen=True)
class Case:
    name: str
    subject: Subject
    bounds: Bounds
    reaches: Claims = field(default_factory=dict)
    """Events that the search must come upon, lest it pass by being too small."""
    edits: tuple[Edit, ...] = ()
    breaks: str | None = None
    """The one claim to check, which the edits must make fail."""
    long: bool = False
    """Whether it runs for long enough to repay Java's second compiler."""
    deep: bool = False

    def checked(self, claims: Claims) -> Claims:
        return {name: formula for name, formula in claims.items() if self.breaks in (None, name)}


def tla_set(members: Iterable[object]) -> str:
    return "{" + ", ".join(map(str, members)) + "}"


def majorities(nodes: int) -> str:
    sizes = range(nodes // 2 + 1, nodes + 1)
    return tla_set(tla_set(quorum) for size in sizes for quorum in combinations(range(1, nodes + 1), size))


def model(case: Case, variables: list[str]) -> str:
    return "\n".join(["---- MODULE Model ----", *_model_body(case, variables), "====", ""])


def _model_body(case: Case, variables: list[str]) -> Iterator[str]:
    yield f"EXTENDS {case.subject.module}, TLC"
    if "Ballot" in case.bounds.constants:
        yield "Search == INSTANCE Search"
    yield f"View == <<{', '.join(_VIEWS.get(variable, variable) for variable in variables)}>>"
    for name, formula in case.checked(case.subject.invariants | case.subject.refinements).items():
        yield f"Claim{name} == {formula}"
    # Each event has one of TLC's registers, so that it is announced once and then costs nothing.
    yield f"ASSUME \\A k \\in 1..{len(case.reaches)} : TLCSet(k, FALSE)"
    yield "Explored =="
    for limit in ("TRUE", *case.bounds.limits):
        yield f"    /\\ {limit}"
    for register, (name, event) in enumerate(case.reaches.items(), 1):
        yield f'    /\\ ~TLCGet({register}) /\\ ({event}) => TLCSet({register}, TRUE) /\\ PrintT("reached {name}")'


def configuration(case: Case) -> str:
    lines = [f"SPECIFICATION {case.subject.behaviour}", "ACTION_CONSTRAINT Explored", "VIEW View"]
    lines += [f"CONSTANT {name} = {value}" for name, value in case.bounds.constants.items()]
    lines += [f"INVARIANT Claim{name}" for name in case.checked(case.subject.invariants)]
    lines += [f"PROPERTY Claim{name}" for name in case.checked(case.subject.refinements)]
    return "\n".join([*lines, ""])
