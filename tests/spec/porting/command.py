"""Ports an addition to a base, by the method of "On the parallels between Paxos and Raft", section 4.3."""

import argparse
import sys
from pathlib import Path

from .generate import port
from .tokens import PortError


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, epilog="The ported module goes to standard output.")
    parser.add_argument("base", type=Path, help="the specification to port to, such as RaftStar.tla")
    parser.add_argument("addition", type=Path, help="the optimisation, such as Mencius.tla")
    parser.add_argument(
        "--mapping",
        type=Path,
        help="how the base refines the specification that the addition extends; leave it out if they are the same",
    )
    options = parser.parse_args()
    try:
        sys.stdout.write(port(options.base, options.addition, options.mapping).text)
    except PortError as error:
        print(error, file=sys.stderr)
        return 1
    return 0
