"""A refinement mapping: state, steps and parameters."""

from dataclasses import dataclass

from .module import Definition, Library, Module
from .steps import by_name, check_arity, parse_call, steps_of, unquantify
from .tokens import Token, Tokens, names, render, split


@dataclass(frozen=True)
class Implication:
    """What one step of the base is in the abstract specification."""

    parameters: list[str]
    step: str | None
    """None if it changes nothing there."""
    arguments: list[str]


@dataclass(frozen=True)
class Mapping:
    module: Module
    """It extends the base, and gives a meaning to every constant and variable of `abstract`."""
    abstract: Module
    implications: dict[str, Implication]


def identity(base: Module) -> Mapping:
    steps = by_name(steps_of(base, "Next"))
    return Mapping(base, base, {name: Implication(s.parameters, name, s.parameters) for name, s in steps.items()})


def read_mapping(module: Module, base: Module, library: Library) -> Mapping:
    module.require_ancestor(base)
    for name, token in module.variables.items():
        if name not in base.variables:
            raise token.error(f"a mapping has no variables of its own; declare `{name}` in {base.name}")
    instance = _instance(module, base)
    abstract = library.named(instance.body[1])
    for name in (*abstract.constants, *abstract.variables):
        if not module.find(name):
            raise instance.name.error(f"{abstract.name}'s `{name}` is not mapped; define `{name} == ...` above")

    steps = by_name(steps_of(base, "Next"))
    implications: dict[str, Implication] = {}
    listed = module.require("Steps")
    for item in split(listed.body, "/\\"):
        step, implication = _implication(item, instance.name.text, abstract)
        if step.text not in steps:
            raise step.error(f"`{step.text}` is not a step of {base.name}, which has {', '.join(steps)}")
        # Conjoining two steps' conjuncts would not run them one after the other.
        if step.text in implications:
            raise step.error(f"`{step.text}` is mapped twice; split it into steps that each imply one")
        check_arity(step, len(implication.parameters), steps[step.text])
        implications[step.text] = implication
    for name in steps:
        if name not in implications:
            raise listed.name.error(f"`Steps` does not say what {base.name}'s `{name}` implies")
    return Mapping(module, abstract, implications)


def _instance(module: Module, base: Module) -> Definition:
    own = [each for name, each in module.definitions.items() if name not in base.definitions]
    instances = [each for each in own if each.body[0].text == "INSTANCE"]
    if len(instances) != 1:
        raise module.header.error(f"a mapping has one `Name == INSTANCE Abstract`; this has {len(instances)}")
    if len(instances[0].body) != 2:
        raise instances[0].name.error("write `INSTANCE Abstract` alone, and map each `x` by `x == ...` above it")
    return instances[0]


def _implication(item: Tokens, instance: str, abstract: Module) -> tuple[Token, Implication]:
    expected = f"each conjunct of `Steps` must read `\\A x \\in S : Step(x) => {instance}!Step(...)`"
    bounds, rest = unquantify(item, "\\A")
    sides = split(rest, "=>")
    if len(sides) != 2:
        raise item[0].error(f"{expected}, or end in `=> UNCHANGED ...`")
    step, implied = parse_call(sides[0], expected), sides[1]
    parameters = [render(argument) for argument in step.arguments]
    bound = {token.text for token in names(bounds)}
    if len(set(parameters) & bound) != len(parameters):
        raise step.name.error(f"the arguments of `{step.name.text}` must be distinct names that `\\A` binds")
    if implied[0].text == "UNCHANGED":
        return step.name, Implication(parameters, None, [])
    if len(implied) < 3 or render(implied[:2]) != f"{instance}!":
        raise implied[0].error(f"{expected}; found `{render(implied)}`")
    target = parse_call(implied[2:], expected)
    targets = by_name(steps_of(abstract, "Next"))
    if target.name.text not in targets:
        raise target.name.error(
            f"`{target.name.text}` is not a step of {abstract.name}, which has {', '.join(targets)}"
        )
    check_arity(target.name, len(target.arguments), targets[target.name.text])
    return step.name, Implication(parameters, target.name.text, [render(each) for each in target.arguments])
