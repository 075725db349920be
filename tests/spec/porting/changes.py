"""Which variables a definition can change, through all the definitions that it uses."""

from collections.abc import Iterator

from .module import Definition, Module
from .tokens import Token, Tokens, names, partner


def changes(module: Module, definition: Definition) -> dict[str, Token]:
    """Each name whose next value `definition` mentions, and the token in its body that leads there.

    These are variables, or else parameters and local names, which could stand for any variable.
    """
    found: dict[str, Token] = {}
    for token in names(definition.body):
        for used in _reached(module, token):
            for name in _primed(module, used):
                found.setdefault(name, token)
    return found | _primed(module, definition)


def _primed(module: Module, definition: Definition) -> dict[str, Token]:
    found: dict[str, Token] = {}
    for operand in _primed_operands(definition.body):
        for token in names(operand):
            if token.text not in module.definitions and token.text not in module.constants:
                found.setdefault(token.text, token)
            for used in _reached(module, token):
                for inner in names(used.body):
                    if inner.text in module.variables:
                        found.setdefault(inner.text, token)
    return found


def _primed_operands(body: Tokens) -> Iterator[Tokens]:
    """What stands before each prime, and after each UNCHANGED."""
    for at, token in enumerate(body):
        if token.text == "'" and at > 0:
            yield body[_operand_start(body, at - 1) : at]
        elif token.text == "UNCHANGED" and at + 1 < len(body):
            end = partner(body, at + 1) + 1
            while end < len(body) and body[end].text in ("(", "["):
                end = partner(body, end) + 1
            yield body[at + 1 : end]


def _operand_start(body: Tokens, last: int) -> int:
    """Goes back over `f[x].field` or `Op(x)` to its first token."""
    start = partner(body, last)
    if start >= 2 and body[start - 1].text in (".", "!"):
        return _operand_start(body, start - 2)
    if start >= 1 and body[start].text in ("(", "["):
        before = body[start - 1]
        if before.is_name() or before.text in (")", "]"):
            return _operand_start(body, start - 1)
    return start


def _reached(module: Module, start: Token) -> list[Definition]:
    """The definition that `start` names, if any, and all that it uses."""
    reached: dict[str, Definition] = {}
    pending = [start]
    while pending:
        name = pending.pop().text
        if name in module.definitions and name not in reached:
            reached[name] = module.definitions[name]
            pending += names(reached[name].body)
    return list(reached.values())
