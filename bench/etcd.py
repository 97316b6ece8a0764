"""The command line of one member of an etcd cluster."""

import shutil
from collections.abc import Sequence
from pathlib import Path


def member_command(member: int, data: Path, client_url: str, peer_urls: Sequence[str]) -> list[str]:
    program = shutil.which("etcd")
    if program is None:
        raise RuntimeError("etcd is not on the PATH; on Debian, install etcd-server")
    cluster = ",".join(f"member{number}={url}" for number, url in enumerate(peer_urls))
    return [
        program,
        f"--name=member{member}",
        f"--data-dir={data}",
        f"--listen-client-urls={client_url}",
        f"--advertise-client-urls={client_url}",
        f"--listen-peer-urls={peer_urls[member]}",
        f"--initial-advertise-peer-urls={peer_urls[member]}",
        f"--initial-cluster={cluster}",
    ]
