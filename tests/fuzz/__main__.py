"""Fuzzes the project's parsers for a bounded time, one process after another.

Atheris is not among the project's pins. Install it beside them, and run from the repository's root:

    pip install --target /tmp/atheris atheris
    PYTHONPATH=/tmp/atheris python -m tests.fuzz [TARGET ...] --seconds 20

An input that breaks the contract is saved in the `--findings` folder. `TARGET --replay FILE` runs it again, and needs
no atheris.
"""

import argparse
import os
import random
import re
import subprocess
import sys
import tempfile
from pathlib import Path

PACKAGES = ["appliance", "cbfs", "cbfs_runner", "cbss_agent", "ledger", "mount", "relay"]
_MEMORY_CHECKED_ONCE_IN = 32
_STRETCHED_ONCE_IN = 200


def _fuzz(name, seconds, findings, scratch):
    """libFuzzer ends the process, so the scratch folder is the parent's to remove."""
    import atheris

    with atheris.instrument_imports(include=PACKAGES):
        from tests.fuzz import contract, mutation, targets

    (corpus := scratch / "corpus").mkdir()
    with contract.opened(targets.ALL[name], scratch / "world") as target:
        for number, seed in enumerate(target.starts):
            (corpus / str(number)).write_bytes(seed)

        def mutate(data, most, seed):
            chance = random.Random(seed)
            if seed % _STRETCHED_ONCE_IN == 0:
                # Coverage cannot lead to a parser's worst case in time: only a long input shows it.
                return mutation.stretched(chance.choice(target.seeds) if seed % 3 else data, chance, most)
            if seed % 3 == 0:
                return mutation.mutated(data, chance)[:most]
            return atheris.Mutate(data, min(most, len(data) + 64))

        def test(data):
            contract.check_time(target, data)
            if hash(data) % _MEMORY_CHECKED_ONCE_IN == 0:
                contract.check_memory(target, data)

        flags = {"max_total_time": seconds, "max_len": 2**15, "len_control": 0, "timeout": 30, "rss_limit_mb": 1024}
        flags |= {"print_final_stats": 1, "artifact_prefix": f"{findings}/{name}-"}
        command = [name, str(corpus), *(f"-{flag}={value}" for flag, value in flags.items())]
        atheris.Setup(command, test, custom_mutator=mutate)
        atheris.Fuzz()


def _campaign(name, seconds, findings):
    with tempfile.TemporaryDirectory(prefix="cbfs-fuzz-") as scratch:
        options = ["--seconds", str(seconds), "--findings", str(findings), "--scratch", scratch]
        command = [sys.executable, "-m", "tests.fuzz", name, *options]
        done = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, errors="replace", check=False)
    (log := findings / f"{name}.log").write_text(done.stdout)
    count = re.search(r"number_of_executed_units: (\d+)", done.stdout)
    verdict = f"FAILED; see {log}" if done.returncode else "passed"
    print(f"{name:20} {int(count[1]) if count else 0:>10,} executions  {verdict}", flush=True)
    return done.returncode == 0


def main():
    parser = argparse.ArgumentParser(
        "python -m tests.fuzz", description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*", metavar="TARGET", help="all of them, if none is given")
    parser.add_argument("--seconds", type=int, default=20, help="for each target")
    parser.add_argument("--findings", type=Path, default=Path(tempfile.gettempdir(), f"cbfs-findings-{os.getuid()}"))
    parser.add_argument("--replay", type=Path, metavar="FILE")
    parser.add_argument("--scratch", type=Path, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.seconds < 1:
        parser.error("--seconds is at least 1")
    if options.scratch:
        return _fuzz(options.names[0], options.seconds, options.findings, options.scratch)

    from tests.fuzz import contract, targets

    if set(options.names) - targets.ALL.keys() or (options.replay and len(options.names) != 1):
        parser.error(f"name a target among {', '.join(targets.ALL)}")
    if options.replay:
        build, data = targets.ALL[options.names[0]], options.replay.read_bytes()
        with tempfile.TemporaryDirectory() as scratch, contract.opened(build, Path(scratch, "world")) as target:
            contract.check_time(target, data)
            return contract.check_memory(target, data)
    options.findings.mkdir(parents=True, exist_ok=True)
    passed = [_campaign(name, options.seconds, options.findings) for name in options.names or targets.ALL]
    return int(not all(passed))


if __name__ == "__main__":
    sys.exit(main())
