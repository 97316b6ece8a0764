"""Records what a release offers, in a folder beside this file that is named for its commit.

Run it from a clean checkout of the release, with that checkout's environment:

    cd RELEASE && PYTHONPATH=THIS_TREE .venv/bin/python -m tests.released.record

Before that, add whatever the release's documents newly tell a program to use to `python_names.py`, and each new
`--json` command to `scenario.py`. The tests check every folder. Never record over one to make a test pass.
"""

import subprocess
import tempfile
from contextlib import ExitStack
from pathlib import Path

import cbfs
from tests.released import declared, facts, python_names, scenario
from tests.support.machine import Machine


def main():
    root = Path.cwd()
    assert Path(cbfs.__file__).is_relative_to(root), f"this would record {cbfs.__file__}"
    commit = subprocess.check_output(["git", "rev-parse", "--short=7", "HEAD"], text=True).strip()
    (folder := facts.FOLDER / commit).mkdir(exist_ok=True)
    facts.write(folder / "python.txt", python_names.discover(root))
    facts.write(folder / "commands.txt", declared.commands())
    facts.write(folder / "configuration.txt", declared.configuration(root))
    with ExitStack() as stack:

        def new_machine(**options):
            machine = Machine(Path(stack.enter_context(tempfile.TemporaryDirectory())), **options)
            stack.callback(machine, "down", expect=None)
            stack.enter_context(machine.watched())
            return machine

        facts.write(folder / "behaviour.txt", scenario.observe(new_machine))


if __name__ == "__main__":
    main()
