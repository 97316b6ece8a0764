"""Kills, wipes and cuts off the servers of a cluster that two mounts are writing to, and checks that nothing is lost.

Exits 0 if all was kept, 3 if something acknowledged was lost, and 1 on any other failure.
"""

import argparse
import os
import sys
import tempfile
from pathlib import Path

from bench.survival import isolation, scenario
from bench.survival.hosts import Network
from bench.survival.steps import FORMS
from bench.survival.trial import LossError

_LOSS = 3


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m bench.survival", description=__doc__)
    parser.add_argument("--form", choices=FORMS, default="full", help="`fatal` destroys too much, and must report loss")
    parser.add_argument("--seed", type=int, default=0, help="for what the mounts write")
    parser.add_argument("--logs", type=Path, metavar="DIR", help="keep each process's log here")
    parser.add_argument("--loopback", action="store_true", help="use no namespaces, as where they are not allowed")
    parser.add_argument("--supervised", action="store_true", help=argparse.SUPPRESS)
    return parser.parse_args()


def _run(arguments: argparse.Namespace) -> int:
    isolation.stop_when_input_closes()
    print("Each host is a", "loopback address." if arguments.loopback else "network namespace.")
    with tempfile.TemporaryDirectory(prefix="survival") as scratch:
        logs = arguments.logs or Path(scratch)
        logs.mkdir(parents=True, exist_ok=True)
        network = Network(in_namespaces=not arguments.loopback)
        try:
            scenario.run(FORMS[arguments.form], network, Path(scratch), logs, arguments.seed)
        except LossError as error:
            print(f"LOST: {error}")
            return _LOSS
    print("Nothing acknowledged was lost.")
    return 0


def main() -> int:
    arguments = _arguments()
    if arguments.supervised:
        return _run(arguments)
    # An ordinary user's PATH may leave out the directories that `ip` is in.
    os.environ["PATH"] += ":/usr/sbin:/sbin"
    in_namespaces = not arguments.loopback and isolation.has_namespaces()
    flags = [*sys.argv[1:], "--supervised", *([] if in_namespaces else ["--loopback"])]
    command = [sys.executable, "-u", "-m", "bench.survival", *flags]
    return isolation.supervise(command, FORMS[arguments.form].limit, in_namespaces=in_namespaces)


if __name__ == "__main__":
    sys.exit(main())
