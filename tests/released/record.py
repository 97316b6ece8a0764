"""Records what a release offers, in a folder beside this file that is named for its commit.

Run it from a clean checkout of the release, with that checkout's environment:

    cd RELEASE && PYTHONPATH=THIS_TREE .venv/bin/python -m tests.released.record

Before that, add whatever the release's documents newly tell a program to use to `python_names.py`, and each new
`--json` command to `scenario.py`. The tests check every folder. Never record over one to make a test pass.
"""

import subprocess
from pathlib import Path

import cbfs
from tests.released import facts, python_names


def main():
    root = Path.cwd()
    assert Path(cbfs.__file__).is_relative_to(root), f"this would record {cbfs.__file__}"
    commit = subprocess.check_output(["git", "rev-parse", "--short=7", "HEAD"], text=True).strip()
    (folder := facts.FOLDER / commit).mkdir(exist_ok=True)
    facts.write(folder / "python.txt", python_names.discover(root))


if __name__ == "__main__":
    main()
