"""Measures CBFS beside the local disk, gocryptfs, JuiceFS, Tahoe-LAFS and OpenBao, and prints medians and ratios.

Run it as root, with nothing else running. It installs the peers, and then moves into a network
namespace of its own, so that nothing it starts can reach past loopback.
"""

import argparse
import os
import platform
import signal
import sys
import tempfile
from pathlib import Path

from bench import node_project
from bench.peers.install import install
from bench.processes import run
from bench.sections import everyday, forks, growth, idle, latency, network, secrets, slow_links
from bench.setting import STANDARD_LIBRARY, Setting

_SECTIONS = {
    "small-files": everyday.small_files,
    "large-files": everyday.large_files,
    "network": network.network,
    "slow-links": slow_links.slow_links,
    "latency": latency.latency,
    "growth": growth.growth,
    "forks": forks.forks,
    "secrets": secrets.secrets,
    "idle": idle.idle,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    parser.add_argument("--only", action="append", choices=_SECTIONS, help="run this section; may be repeated")
    parser.add_argument("--runs", type=int, default=3, help="how many runs each median is of")
    parser.add_argument(
        "--tools", type=Path, default=Path("~/.cache/cbfs-bench").expanduser(), help="where peers are installed"
    )
    parser.add_argument(
        "--library",
        type=Path,
        default=STANDARD_LIBRARY,
        help="the tree of small files; by default this Python's standard library, of which Debian ships a third",
    )
    parser.add_argument("--in-namespace", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if os.geteuid() != 0:
        parser.error("it needs root, to install packages and to make a network namespace")
    if not arguments.in_namespace:
        chosen = set(arguments.only or _SECTIONS)
        install(arguments.tools, with_peers=chosen != {"forks"})
        if "forks" in chosen:
            node_project.download(arguments.tools)
        os.execvp("unshare", ["unshare", "--net", sys.executable, "-m", "bench", *sys.argv[1:], "--in-namespace"])
    # Ending by an exception lets every mount and daemon be taken down.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    run(["ip", "link", "set", "lo", "up"])
    print(f"{os.cpu_count()} cores, {platform.platform()}, Python {platform.python_version()}")
    with tempfile.TemporaryDirectory() as scratch:
        setting = Setting(Path(scratch), arguments.tools, arguments.runs, arguments.library)
        for name in arguments.only or _SECTIONS:
            _SECTIONS[name](setting)


if __name__ == "__main__":
    main()
