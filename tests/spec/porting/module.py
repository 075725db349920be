"""A module's declarations and definitions. Expressions stay as tokens: checking them is TLC's job."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from .tokens import Token, Tokens, nesting, partner, read, split

_STANDARD_MODULES = {"Bags", "FiniteSets", "Integers", "Naturals", "Reals", "Sequences", "TLC"}
_KEYWORDS = {"EXTENDS", "CONSTANT", "CONSTANTS", "VARIABLE", "VARIABLES", "ASSUME", "THEOREM", "RECURSIVE"}


@dataclass(frozen=True)
class Definition:
    name: Token
    parameters: list[str]
    body: Tokens


@dataclass
class Module:
    """A module, with all that it inherits."""

    header: Token
    ancestors: set[str] = field(default_factory=set)
    constants: dict[str, Token] = field(default_factory=dict)
    variables: dict[str, Token] = field(default_factory=dict)
    definitions: dict[str, Definition] = field(default_factory=dict)

    @property
    def name(self) -> str:
        return self.header.text

    def find(self, name: str) -> Token | None:
        """Where `name` is declared or defined."""
        definition = self.definitions.get(name)
        return definition.name if definition else self.constants.get(name) or self.variables.get(name)

    def require(self, name: str) -> Definition:
        if name not in self.definitions:
            raise self.header.error(f"{self.name} does not define `{name}`")
        return self.definitions[name]

    def require_ancestor(self, ancestor: "Module") -> None:
        if ancestor.name not in self.ancestors:
            raise self.header.error(f"{self.name} must extend {ancestor.name}")


class Library:
    """Loads modules, and finds those that they name in some directories."""

    def __init__(self, directories: list[Path]) -> None:
        self._directories = list(dict.fromkeys(directories))
        self._loading: list[str] = []

    def named(self, name: Token) -> Module:
        if name.text in self._loading:
            raise name.error(f"{name.text} extends itself")
        for directory in self._directories:
            if (path := directory / f"{name.text}.tla").exists():
                return self.load(path)
        raise name.error(f"there is no {name.text}.tla in {' or '.join(map(str, self._directories))}")

    def load(self, path: Path) -> Module:
        tokens = read(path)
        if len(tokens) < 4 or not tokens[2].is_name() or not tokens[3].text.startswith("----"):
            raise tokens[0].error(f"the header should read `---- MODULE {path.stem} ----`")
        module = Module(tokens[2])
        self._loading.append(module.name)
        for unit in _units(tokens[3:]):
            self._add(module, unit)
        self._loading.pop()
        return module

    def _add(self, module: Module, unit: Tokens) -> None:
        keyword = unit[0].text
        if keyword == "EXTENDS":
            for name in _listed(unit):
                if name.text not in _STANDARD_MODULES:
                    _inherit(module, self.named(name))
        elif keyword.rstrip("S") in ("CONSTANT", "VARIABLE"):
            declared = module.constants if keyword.startswith("C") else module.variables
            for name in _listed(unit):
                declared[_fresh(module, name)] = name
        elif equals := _definition_sign(unit, 0):
            parameters = split(unit[2 : equals - 1], ",") if unit[1].text == "(" else []
            if equals + 1 == len(unit):
                raise unit[0].error(f"the definition of `{keyword}` is empty")
            definition = Definition(unit[0], [each[0].text for each in parameters], unit[equals + 1 :])
            module.definitions[_fresh(module, unit[0])] = definition
        elif keyword not in _KEYWORDS:
            raise unit[0].error(f"expected a declaration or a definition, found `{keyword}`")


def _units(tokens: Tokens) -> Iterator[Tokens]:
    """Each declaration or definition. `tokens` starts with the header's last dashes."""
    start, depth = 1, 0
    for at, token in enumerate(tokens[1:], 1):
        is_rule = token.text.startswith("----")
        is_definition = depth == 0 and _definition_sign(tokens, at) is not None
        if token.text in ("LOCAL", "MODULE") or (token.text == "INSTANCE" and tokens[at - 1].text != "=="):
            raise token.error(f"the generator does not support `{token.text}` here")
        if is_definition and tokens[at - 1].line == token.line:
            raise token.error("a definition must start its line, as `Name ==` or `Name(a, b) ==`")
        if is_rule or is_definition or (depth == 0 and token.text in _KEYWORDS):
            if start < at:
                yield tokens[start:at]
            start = at + is_rule
        depth += nesting(token) + (token.text == "LET") - (token.text == "IN")
    if depth:
        raise tokens[min(start, len(tokens) - 1)].error("this has a `LET` without its `IN`, or the reverse")
    if start < len(tokens):
        yield tokens[start:]


def _definition_sign(tokens: Tokens, at: int) -> int | None:
    """Where the `==` is, if a definition starts at `at`."""
    after = at + 1
    if after < len(tokens) and tokens[after].text in ("(", "["):
        after = partner(tokens, after) + 1
    return after if tokens[at].is_name() and after < len(tokens) and tokens[after].text == "==" else None


def _listed(unit: Tokens) -> list[Token]:
    items = split(unit[1:], ",")
    if not items or any(len(item) != 1 or not item[0].is_name() for item in items):
        raise unit[0].error(f"`{unit[0].text}` takes plain names, with commas between them")
    return [item[0] for item in items]


def _fresh(module: Module, name: Token) -> str:
    if earlier := module.find(name.text):
        raise name.error(f"`{name.text}` is already declared or defined at {earlier.path}:{earlier.line}")
    return name.text


def _inherit(module: Module, parent: Module) -> None:
    module.ancestors |= {parent.name, *parent.ancestors}
    module.constants |= parent.constants
    module.variables |= parent.variables
    module.definitions |= parent.definitions
