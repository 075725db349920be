"""Lists of steps: a specification's `Next`, an addition's `AddedNext` and a mapping's `Steps`."""

from dataclasses import dataclass

from .module import Definition, Module
from .tokens import Token, Tokens, partner, render, split


@dataclass(frozen=True)
class Call:
    """`Name` or `Name(arguments)`."""

    name: Token
    arguments: list[Tokens]


@dataclass(frozen=True)
class Step:
    """One disjunct of a next-state action."""

    bounds: Tokens
    call: Call
    definition: Definition


def steps_of(module: Module, action: str) -> list[Step]:
    steps = []
    for item in split(module.require(action).body, "\\/"):
        bounds, rest = unquantify(item, "\\E")
        call = parse_call(rest, f"each disjunct of `{action}` must read `\\E x \\in S : Step(x)`")
        if call.name.text not in module.definitions:
            raise call.name.error(f"`{call.name.text}` is not defined")
        definition = module.definitions[call.name.text]
        check_arity(call.name, len(call.arguments), definition)
        steps.append(Step(bounds, call, definition))
    return steps


def by_name(steps: list[Step]) -> dict[str, Definition]:
    return {step.call.name.text: step.definition for step in steps}


def unquantify(tokens: Tokens, quantifier: str) -> tuple[Tokens, Tokens]:
    """The leading quantifiers with their colons, and what follows."""
    rest = tokens
    while rest[0].text == quantifier and len(parts := split(rest, ":")) > 1:
        rest = rest[len(parts[0]) + 1 :]
    return tokens[: len(tokens) - len(rest)], rest


def parse_call(tokens: Tokens, expected: str) -> Call:
    has_arguments = len(tokens) > 3 and tokens[1].text == "(" and partner(tokens, 1) == len(tokens) - 1
    if not tokens[0].is_name() or (len(tokens) > 1 and not has_arguments):
        raise tokens[0].error(f"{expected}; found `{render(tokens)}`")
    return Call(tokens[0], split(tokens[2:-1], ","))


def check_arity(where: Token, count: int, step: Definition) -> None:
    if count != len(step.parameters):
        signature = f"{step.name.text}({', '.join(step.parameters)})"
        raise where.error(f"`{where.text}` has {count} parameter(s) here, but the step is `{signature}`")
