import os
import select
import subprocess
import sys
from pathlib import Path

import pytest

RUNNER = """
import os, sys
from cbfs_runner.command.foreground import run_child
secrets = {"K": b"sk-abcdef123", "PEM": b"first line\\nsecond line"}
sys.exit(run_child(sys.argv[2:], secrets, masked=secrets if sys.argv[1] == "masked" else {}))
"""
ROOT = Path(__file__).parents[3]
PATIENCE = 30


@pytest.fixture
def runner(tmp_path):
    """The words that run a command through `run_child`."""
    script = tmp_path / "runner.py"
    script.write_text(f"import sys; sys.path.insert(0, {str(ROOT)!r}){RUNNER}")
    return lambda *command, masked=True: [sys.executable, "-S", str(script), "masked" if masked else "open", *command]


@pytest.fixture
def start(tmp_path):
    processes = []

    def start(words, **options):
        streams = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        processes.append(subprocess.Popen(words, cwd=tmp_path, bufsize=0, start_new_session=True, **streams | options))
        return processes[-1]

    yield start
    for process in processes:
        with process:
            process.kill()


@pytest.fixture
def read_until():
    def read_until(source, wanted):
        descriptor = source if isinstance(source, int) else source.fileno()
        seen = b""
        while not seen.endswith(wanted):
            assert select.select([descriptor], [], [], PATIENCE)[0], seen
            byte = os.read(descriptor, 1)
            assert byte, seen
            seen += byte
        return seen

    return read_until
