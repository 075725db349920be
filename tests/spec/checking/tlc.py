"""Runs TLC, and judges what it printed."""

import os
import re
import subprocess
from dataclasses import dataclass
from pathlib import Path

from .case import Case

# TLC's exit statuses for a violated invariant and a violated property.
_VIOLATIONS = (12, 13)


@dataclass(frozen=True)
class Outcome:
    status: int
    output: str
    cpu_seconds: float

    def states(self) -> int:
        counts = re.findall(r"^\d+ states generated, (\d+) distinct", self.output, re.MULTILINE)
        return int(counts[-1]) if counts else 0

    def trace(self) -> list[str]:
        """The names of the steps that lead to a violation."""
        return re.findall(r"^State \d+: <(\w+) line", self.output, re.MULTILINE)

    def error(self) -> str:
        found = re.search(r"^Error: (.*)", self.output, re.MULTILINE)
        return found[1] if found else f"TLC exited with status {self.status}"


def run(java: str, jar: Path, directory: Path, long: bool) -> Outcome:
    """One worker finds the same states, and the same shortest trace, every time."""
    tuning = ["-Xmx512m", f"-XX:TieredStopAtLevel={4 if long else 1}"]
    command = [java, "-XX:+UseSerialGC", *tuning, f"-Djava.io.tmpdir={directory}", "-cp", str(jar)]
    command += ["tlc2.TLC", "-workers", "1", "-fp", "0", "-deadlock", "-checkpoint", "0", "Model"]
    log = directory / "tlc.log"
    with log.open("w") as out, subprocess.Popen(command, cwd=directory, stdout=out, stderr=out) as process:
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
    return Outcome(process.returncode, log.read_text(errors="replace"), usage.ru_utime + usage.ru_stime)


def complaint(case: Case, outcome: Outcome) -> str | None:
    """What is wrong, if TLC did not do as `case` expects."""
    if case.breaks:
        if outcome.status == 0:
            return f"{case.breaks} did not catch the planted fault"
        violated = outcome.status in _VIOLATIONS and "is violated" in outcome.error() and outcome.trace()
        return None if violated else outcome.error()
    if outcome.status != 0 or "No error has been found" not in outcome.output:
        return outcome.error()
    missed = [event for event in case.reaches if f'"reached {event}"' not in outcome.output]
    return f"the bounds never reach {', '.join(missed)}" if missed else None
