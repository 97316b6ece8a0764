"""The long run of the simulation: seeds one after another, on every core, until enough faults have been injected.

A seed that fails can be run again, with its log, by `python -m tests.simulation SEED --faults N -v`.
"""

import argparse
import os
import sys
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

from tests.simulation.launch import simulate

_FAULTS_PER_SEED = 100


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m bench.simulation", description=__doc__)
    parser.add_argument("--faults", type=int, default=10_000, help=f"in all, at {_FAULTS_PER_SEED} for each seed")
    parser.add_argument("--first-seed", type=int, default=1)
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="how many seeds run at once")
    parser.add_argument("--put-back", metavar="BUG", help="one from tests/simulation/old_faults.py")
    arguments = parser.parse_args()
    seeds = range(arguments.first_seed, arguments.first_seed - (-arguments.faults // _FAULTS_PER_SEED))
    options = ["--put-back", arguments.put_back] if arguments.put_back else []
    totals, failed, started = Counter[str](), 0, time.monotonic()
    with ThreadPoolExecutor(arguments.jobs) as pool:
        for report in pool.map(lambda seed: simulate(seed, _FAULTS_PER_SEED, *options), seeds):
            totals.update(report["counts"], commits=report.get("commits", 0), messages=report["messages"])
            if report["failure"]:
                failed += 1
                print(f"seed {report['seed']}: {report['failure'].splitlines()[-1]}", flush=True)
    for name, count in totals.most_common():
        print(f"{count:10,} {name.replace('_', ' ')}")
    print(f"{failed} of {len(seeds)} seeds failed, in {time.monotonic() - started:.0f} s")
    return int(failed > 0)


if __name__ == "__main__":
    sys.exit(main())
