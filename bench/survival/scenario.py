"""Taking a new cluster through the steps of a form, and printing what was measured."""

import time
from collections import Counter
from contextlib import ExitStack
from pathlib import Path

from bench.survival.cluster import Cluster
from bench.survival.hosts import Network
from bench.survival.steps import CHECKS, Form
from bench.survival.trial import Measures, Trial

_PARAMETERS = {
    "relay_heartbeat_ms": 1000,
    "repair_check_interval": 2,
    "relay_dead_after": 4,
    "por_challenge_interval": 30,
    "por_response_window": 20,
}
_COLUMNS = ("Step", "Shards hit", "Most objects seen degraded", "Objects", "Files read back", "Commits", "Seconds")


def run(form: Form, network: Network, directory: Path, logs: Path, seed: int) -> None:
    """Raises on a loss, and if the cluster stops taking commits or does not heal."""
    with ExitStack() as ending:
        started, cluster = time.monotonic(), Cluster(network, directory, logs, ending)
        cluster.start(_PARAMETERS)
        trial = Trial(cluster, form.commits_per_fault, seed, ending)
        ending.callback(_print_totals, trial)
        print(f"Set up in {time.monotonic() - started:.0f} s.\n")
        _print_row(*_COLUMNS)
        _print_row(*["---"] * len(_COLUMNS))
        for step in form.steps:
            measures = trial.measures = Measures()
            before = _commits(trial)
            step(trial)
            if step not in CHECKS:
                trial.see_full_redundancy()
            _print_row(
                step.__name__.replace("_", " "),
                *(measures.shards_taken, measures.most_degraded, measures.objects, measures.files_read),
                *(_commits(trial) - before, f"{time.monotonic() - measures.started:.1f}"),
            )


def _commits(trial: Trial) -> int:
    return sum(writer.acknowledged for writer in trial.writers)


def _print_row(*cells: object) -> None:
    print(f"| {' | '.join(str(cell or '') for cell in cells)} |")


def _print_totals(trial: Trial) -> None:
    sizes = [size for writer in trial.writers for size in writer.promises.sizes.values()]
    refusals = Counter(reason for writer in trial.writers for reason in writer.refusals)
    print(f"\n{_commits(trial)} commits acknowledged and {refusals.total()} refused.")
    print(f"{len(sizes)} files of {sum(sizes):,} bytes in all.")
    for reason, count in refusals.most_common():
        print(f"  {count} times: {reason}")
