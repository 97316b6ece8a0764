"""Running a seed in a process of its own, as it must be."""

import json
import os
import subprocess
import sys
from pathlib import Path

_ROOT = Path(__file__).parents[2]
_TIMEOUT = 1800


def simulate(seed, faults, *options):
    """Returns the run's report. Its `failure` is None if all went well."""
    command = [sys.executable, "-m", "tests.simulation", str(seed), "--faults", str(faults), *options]
    environment = os.environ | {"PYTHONHASHSEED": "0"}
    done = subprocess.run(command, cwd=_ROOT, env=environment, capture_output=True, timeout=_TIMEOUT, check=False)
    if not done.stdout:
        raise RuntimeError(f"seed {seed} gave no report:\n{done.stderr.decode()}")
    return json.loads(done.stdout)
