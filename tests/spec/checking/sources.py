"""The modules on disk, the ports between them, and a case's own copy of both."""

import shutil
from pathlib import Path

from porting.generate import Ported, port
from porting.module import Library

from .case import Case, Edit, configuration, model

SPEC = Path(__file__).resolve().parent.parent
TARGET = SPEC.parent.parent / "target" / "spec"

_WRITTEN_BY_HAND = ("protocols", "figure4", "checking")

# Base, addition and mapping.
_PORTS = (
    ("Store", "Size", None),
    ("Log", "Size", "LogMapping"),
    ("MultiPaxos", "PQL", None),
    ("MultiPaxos", "Mencius", None),
    ("RaftStar", "PQL", "RaftStarMapping"),
    ("RaftStar", "Mencius", "RaftStarMapping"),
)


class CheckError(Exception):
    """Something that keeps a check from being run at all."""


def prepare(case: Case, directory: Path) -> None:
    """Fills `directory` with all that TLC needs. A fault in a source is ported like the rest of it."""
    shutil.rmtree(directory, ignore_errors=True)
    _copy_sources(directory)
    ported_names = {base + addition for base, addition, _ in _PORTS}
    for edit in case.edits:
        if edit.module not in ported_names:
            _plant(edit, directory)
    for ported in _port_all(directory):
        (directory / f"{ported.name}.tla").write_text(ported.text)
    for edit in case.edits:
        if edit.module in ported_names:
            _plant(edit, directory)
    subject = Library([directory]).load(directory / f"{case.subject.module}.tla")
    (directory / "Model.tla").write_text(model(case, list(subject.variables)))
    (directory / "Model.cfg").write_text(configuration(case))


def stale_ports() -> dict[Path, str]:
    """The files of ported/ that are not what the generator writes, and what it does write."""
    fresh = {SPEC / "ported" / f"{ported.name}.tla": ported.text for ported in _port_all(SPEC)}
    return {path: text for path, text in fresh.items() if not path.exists() or path.read_text() != text}


def _copy_sources(directory: Path) -> None:
    directory.mkdir(parents=True)
    for folder in _WRITTEN_BY_HAND:
        for path in (SPEC / folder).glob("*.tla"):
            shutil.copy(path, directory)


def _port_all(root: Path) -> list[Ported]:
    paths = {path.stem: path for path in root.rglob("*.tla")}
    return [
        port(paths[base], paths[addition], paths[mapping] if mapping else None) for base, addition, mapping in _PORTS
    ]


def _plant(edit: Edit, directory: Path) -> None:
    path = directory / f"{edit.module}.tla"
    text = path.read_text()
    if text.count(edit.old) != 1:
        raise CheckError(f"{path.name} has `{edit.old}` {text.count(edit.old)} times, not once; mend faults.py")
    path.write_text(text.replace(edit.old, edit.new))
