"""An optimisation, written as what it adds to a base: the paper's section 4.2."""

import re
from dataclasses import dataclass

from .changes import changes
from .module import Definition, Module
from .steps import Step, by_name, check_arity, steps_of
from .tokens import names

INIT = "AddedInit"
NEXT = "AddedNext"


@dataclass(frozen=True)
class Addition:
    module: Module
    constants: list[str]
    variables: list[str]
    conjuncts: dict[str, Definition]
    """By the name of the base's step that they modify."""
    steps: list[Step]

    def untouched_by(self, action: Definition | None) -> list[str]:
        changed = changes(self.module, action) if action else {}
        return [variable for variable in self.variables if variable not in changed]


def read_addition(module: Module, base: Module) -> Addition:
    module.require_ancestor(base)
    own = {name: each for name, each in module.definitions.items() if name not in base.definitions}
    for definition in own.values():
        _check_non_mutating(definition, module, base)
    addition = Addition(
        module,
        constants=[name for name in module.constants if name not in base.constants],
        variables=[name for name in module.variables if name not in base.variables],
        conjuncts=_conjuncts(own, base),
        steps=steps_of(module, NEXT) if NEXT in own else [],
    )
    _check_all_is_used(addition, own)
    return addition


def _check_non_mutating(definition: Definition, module: Module, base: Module) -> None:
    name, changed = definition.name.text, changes(module, definition)
    if definition.body[0].text == "INSTANCE":
        raise definition.name.error(f"`{name}` is an instance, which could hide a change to {base.name}")
    if mutated := [variable for variable in base.variables if variable in changed]:
        raise changed[mutated[0]].error(
            f"`{name}` changes {base.name}'s {', '.join(f'`{variable}`' for variable in mutated)}; "
            "an addition may read its base's variables, but prime, or call UNCHANGED, only its own"
        )
    for unknown, token in changed.items():
        if unknown not in module.variables:
            raise token.error(f"`{name}` primes `{unknown}`, which is not a variable of {module.name}")


def _conjuncts(own: dict[str, Definition], base: Module) -> dict[str, Definition]:
    steps = by_name(steps_of(base, "Next"))
    conjuncts = {}
    for name, definition in own.items():
        step = name.removeprefix("On")
        if name.startswith("On") and step in steps:
            check_arity(definition.name, len(definition.parameters), steps[step])
            conjuncts[step] = definition
        elif re.match(r"On[A-Z]", name):
            raise definition.name.error(f"`{name}` names no step of {base.name}, which has {', '.join(steps)}")
    return conjuncts


def _check_all_is_used(addition: Addition, own: dict[str, Definition]) -> None:
    """A misspelt name would otherwise drop part of the optimisation in silence."""
    module = addition.module
    for variable in addition.variables:
        init = module.require(INIT)
        if all(token.text != variable for token in names(init.body)):
            raise init.name.error(f"`{INIT}` gives `{variable}` no value")
    used = {token.text for definition in own.values() for token in names(definition.body)}
    for name, definition in own.items():
        is_root = name == NEXT or definition in addition.conjuncts.values()
        if not is_root and name not in used and changes(module, definition):
            raise definition.name.error(f"`{name}` is an action, but is neither `On<step>` nor used in `{NEXT}`")
