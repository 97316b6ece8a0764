"""Runs the whole system under faults, on a virtual clock. The same seed gives the same run, to the byte.

It prints one line of JSON, and exits 1 if something was lost, got stuck or was never collected.
"""

import argparse
import gc
import json
import logging
import os
import sys
import tempfile
import traceback
from pathlib import Path

import trio
from trio.testing import MockClock

from tests.simulation import determinism
from tests.simulation.hosts import Pausing, current_process


class _Log(logging.Handler):
    """An exception that the product did not expect fails the run, even if the product carried on."""

    def __init__(self, is_verbose):
        super().__init__()
        self.surprises = []
        self.run = trio.CancelScope()
        self._is_verbose = is_verbose

    def emit(self, record):
        from cbfs.errors import CbfsError

        process = current_process()
        if process is None or process.is_alive:
            if record.exc_info and not isinstance(record.exc_info[1], CbfsError | OSError):
                self.surprises.append(self.format(record))
                self.run.cancel()
            if self._is_verbose:
                print(
                    f"{determinism.now():12.3f} {process.name if process else '':15}",
                    self.format(record),
                    file=sys.stderr,
                )


async def _simulate(arguments, directory, report, scope):
    from cbfs.relays.connection import RelayConnection
    from cbfs.tasks import background_tasks
    from tests.simulation import checks, disk, old_faults
    from tests.simulation.world import World

    # Otherwise the collector walks every module again and again.
    gc.freeze()
    gc.set_threshold(20_000, 10, 20)
    determinism.hash_by_age(RelayConnection)
    disk.install()
    if arguments.put_back:
        old_faults.put_back(arguments.put_back)
    async with background_tasks() as nursery:
        world = World(arguments.seed, directory, nursery, arguments.only)
        checks.watch_deletions(world)
        report |= {"erasure": str(world.erasure), "relays": len(world.relays), "counts": world.counts}
        try:
            with scope:
                await world.set_up()
                await world.run(arguments.faults)
                await checks.check_the_end(world)
                report["commits"] = world.ledger.volume(world.volume_id).commit_number
        finally:
            report |= {"messages": world.network.messages, "trace": world.network.trace.hexdigest()}
            for host in world.hosts:
                host.cut_power()


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.simulation", description=__doc__)
    parser.add_argument("seed", type=int)
    parser.add_argument("--faults", type=int, default=100, help="how many to inject")
    parser.add_argument("--only", metavar="FAULT", help="inject this kind alone, by its function's name")
    parser.add_argument("--put-back", metavar="BUG", help="a bug from old_faults.py, to see that it is found")
    parser.add_argument("-v", "--verbose", action="count", default=0, help="log faults; twice, operations too")
    arguments = parser.parse_args()
    if os.environ.get("PYTHONHASHSEED") != "0":
        os.execve(sys.executable, sys.orig_argv, os.environ | {"PYTHONHASHSEED": "0"})
    log, report = _Log(arguments.verbose), {"seed": arguments.seed, "failure": None}
    logging.basicConfig(
        handlers=[log], format="%(message)s", level=[logging.ERROR, logging.INFO, logging.DEBUG][arguments.verbose]
    )
    in_memory = "/dev/shm" if os.access("/dev/shm", os.W_OK) else None
    with tempfile.TemporaryDirectory(prefix="cbfs-simulation-", dir=in_memory) as directory:
        determinism.install(arguments.seed)
        try:
            clock = MockClock(autojump_threshold=0)
            trio.run(
                _simulate, arguments, Path(directory).resolve(), report, log.run, clock=clock, instruments=[Pausing()]
            )
        except Exception as error:
            traceback.print_exc()
            report["failure"] = f"{type(error).__name__}: {error}"
    report["failure"] = next(iter(log.surprises), report["failure"])
    print(json.dumps(report))
    return int(report["failure"] is not None)


if __name__ == "__main__":
    sys.exit(main())
