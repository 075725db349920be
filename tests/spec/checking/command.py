"""Tests the generator, and checks the specifications with TLC."""

import argparse
import os
import sys
import unittest
from concurrent.futures import ThreadPoolExecutor
from fnmatch import fnmatchcase

from porting.tokens import PortError

from . import tlc
from .case import Case
from .faults import FAULTS
from .jar import find_jar, find_java
from .searches import SEARCHES
from .sources import SPEC, TARGET, CheckError, prepare, stale_ports


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, epilog=f"Each case leaves TLC's output in {TARGET}/NAME.")
    parser.add_argument("names", nargs="*", metavar="NAME", help="run only these cases; `*` matches anything")
    parser.add_argument("--deep", action="store_true", help="run the larger searches too")
    parser.add_argument("--list", action="store_true", help="print each case's bounds, and run nothing")
    parser.add_argument("--trace", action="store_true", help="print the states that lead to each planted fault")
    parser.add_argument("--bless", action="store_true", help="write ported/ again, and run nothing")
    parser.add_argument("--jobs", type=int, default=min(os.cpu_count() or 1, 4), help="how many cases run at once")
    options = parser.parse_args()
    if options.jobs < 1:
        parser.error("--jobs must be at least 1")
    try:
        cases = select(options.names, options.deep)
        if options.list:
            print("\n".join(map(_describe, cases)))
            return 0
        if options.bless:
            for path, text in stale_ports().items():
                path.write_text(text)
                print(f"wrote {path}")
            return 0
        if not options.names and not _generator_passes():
            return 1
        return 0 if _cases_pass(cases, options.jobs, options.trace) else 1
    except (CheckError, PortError, OSError) as error:
        print(error, file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130


def select(patterns: list[str], deep: bool) -> list[Case]:
    cases = [*SEARCHES, *FAULTS]
    for pattern in patterns:
        if not any(fnmatchcase(case.name, pattern) for case in cases):
            raise CheckError(f"no case is called `{pattern}`; --list --deep names them all")
    if patterns:
        return [case for case in cases if any(fnmatchcase(case.name, pattern) for pattern in patterns)]
    return [case for case in cases if deep or not case.deep]


def _describe(case: Case) -> str:
    lines = [f"{case.name}: {case.subject.module}"]
    lines += [", ".join(f"{name} = {value}" for name, value in case.bounds.constants.items())]
    lines += [f"limit: {limit}" for limit in case.bounds.limits]
    claims = ", ".join(case.checked(case.subject.invariants | case.subject.refinements))
    lines += [f"must fail: {claims}" if case.breaks else f"must hold: {claims}"]
    lines += [f"must reach: {', '.join(case.reaches)}"] if case.reaches else []
    return "\n    ".join(lines)


def _generator_passes() -> bool:
    if stale := stale_ports():
        raise CheckError(f"out of date: {', '.join(map(str, stale))}; run tests/spec/check --bless")
    tests = unittest.defaultTestLoader.discover(str(SPEC / "unit"), top_level_dir=str(SPEC))
    return unittest.TextTestRunner().run(tests).wasSuccessful()


def _cases_pass(cases: list[Case], jobs: int, with_traces: bool) -> bool:
    java, jar = find_java(), find_jar(TARGET.with_name("tlc"))

    def run(case: Case) -> tlc.Outcome:
        prepare(case, TARGET / case.name)
        return tlc.run(java, jar, TARGET / case.name, case.long)

    failed, cpu_seconds = 0, 0.0
    with ThreadPoolExecutor(jobs) as pool:
        for case, outcome in zip(cases, pool.map(run, cases)):
            complaint = tlc.complaint(case, outcome)
            line = f"{case.name:<34} {outcome.states():>9,} states {outcome.cpu_seconds:>6.1f} s"
            if complaint:
                print(f"FAILED {line}  {complaint}; see {TARGET / case.name / 'tlc.log'}", flush=True)
            else:
                caught = f"  breaks {case.breaks} in {len(outcome.trace())} steps" if case.breaks else ""
                print(f"ok     {line}{caught}", flush=True)
            if with_traces and outcome.trace():
                print(outcome.output[outcome.output.index("Error: ") :], flush=True)
            failed += complaint is not None
            cpu_seconds += outcome.cpu_seconds
    print(f"{len(cases) - failed} of {len(cases)} cases as expected, in {cpu_seconds:.0f} s of CPU")
    return not failed
