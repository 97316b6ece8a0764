"""A Tahoe-LAFS grid of six storage nodes, with a client that writes 4-of-6."""

import json
import urllib.request
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from bench.processes import background, run, wait_until

_FIRST_PORT = 23_400
_NODES = 6


def _listening(port: int) -> list[str]:
    return [f"--port=tcp:{port}:interface=127.0.0.1", f"--location=tcp:127.0.0.1:{port}"]


def _connected(web_port: int) -> int:
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        with opener.open(f"http://127.0.0.1:{web_port}/?t=json", timeout=5) as answer:
            return sum(server["connection_status"] == "connected" for server in json.load(answer)["servers"])
    except OSError:
        return 0


@contextmanager
def tahoe(directory: Path, tools: Path) -> Iterator[Callable[..., bytes]]:
    """Yields the `tahoe` command, set to use this grid's client."""
    program, introducer, client = tools / "bin/tahoe", directory / "introducer", directory / "client"
    web_port = _FIRST_PORT + _NODES + 1
    with ExitStack() as nodes:
        run([program, "create-introducer", *_listening(_FIRST_PORT), introducer])
        nodes.enter_context(background([program, "run", introducer]))
        furl_file = introducer / "private/introducer.furl"
        wait_until(lambda: furl_file.exists() and furl_file.read_text())
        joining = f"--introducer={furl_file.read_text().strip()}"
        for index in range(1, _NODES + 1):
            node = directory / f"storage-{index}"
            run([program, "create-node", joining, "--webport=none", *_listening(_FIRST_PORT + index), node])
            nodes.enter_context(background([program, "run", node]))
        shares = ["--shares-needed=4", "--shares-happy=6", "--shares-total=6"]
        run([program, "create-client", joining, *shares, f"--webport=tcp:{web_port}:interface=127.0.0.1", client])
        nodes.enter_context(background([program, "run", client]))
        wait_until(lambda: _connected(web_port) == _NODES)

        def command(*arguments: str | Path) -> bytes:
            return run([program, "-d", client, *arguments])

        command("create-alias", "bench")
        yield command
