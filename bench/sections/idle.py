"""The cost of doing nothing, and of starting a command."""

import sys
import time
from functools import partial

from bench.home import ScratchHome
from bench.processes import cpu_seconds, run, timed
from bench.setting import Samples, Setting, print_table

_IDLE_SECONDS = 60
_STARTS = 21


def idle(setting: Setting) -> None:
    with setting.directory() as directory, ScratchHome.open(directory) as home:
        home.run("mount", directory / "mount")
        run(["tar", "xf", setting.library_archive], directory / "mount")
        home.run("commit")
        status = home.status()
        groups = {"mount": home.mount_pids(), "cluster": [status["ledger"]["pid"]], "agent": [status["agent"]["pid"]]}
        before = {name: cpu_seconds(pids) for name, pids in groups.items()}
        time.sleep(_IDLE_SECONDS)
        shares = {name: 100 * (cpu_seconds(pids) - before[name]) / _IDLE_SECONDS for name, pids in groups.items()}
        commits = home.status()["mounts"][0]["commit"] - status["mounts"][0]["commit"]
        row = shares | {"together": sum(shares.values()), "commits made": commits}
        print_table(f"Idle for {_IDLE_SECONDS} s after a commit: per cent of one core", {"CBFS": row})

        samples = Samples()
        starts = {
            "python -c 'import click'": partial(run, [sys.executable, "-c", "import click"]),
            "cbfs --help": partial(home.run, "--help"),
            "cbfs status": partial(home.run, "status"),
        }
        for _ in range(_STARTS):
            for name, start in starts.items():
                samples.add(name, "ms", 1000 * timed(start))
    rows = samples.rows()
    bare = next(iter(rows.values()))["ms"]
    print_table("Starting a command", {name: row | {"ratio": row["ms"] / bare} for name, row in rows.items()})
