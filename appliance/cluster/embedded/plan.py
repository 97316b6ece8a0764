"""The embedded cluster's directory, and the ports and relays that it last had."""

from pathlib import Path
from typing import Any

from cbfs.home.layout import Home, read_document, write_document

DEFAULT_RELAYS = 6
MAX_RELAYS = 32
DEFAULT_PROXIES = 5
MAX_PROXIES = 32
HOST = "127.0.0.1"


class Plan:
    """`relays` and `proxies` have each one's port and id. A port is kept across restarts for as long as it is free."""

    def __init__(self, home: Home) -> None:
        self.directory = home.cluster
        self.ledger_directory = home.cluster / "ledger"
        self._file = home.cluster / "plan.json"
        document = read_document(self._file) or {}
        self.ledger_port: int = document.get("ledger_port", 0)
        self.host: str = document.get("host", HOST)
        self.advertised_host: str = document.get("advertised_host", HOST)
        self.etcd: dict[str, Any] | None = document.get("etcd")
        self.relays: list[dict[str, Any]] = document.get("relays", [])
        self.proxies: list[dict[str, Any]] = document.get("proxies", [])

    def relay_directory(self, index: int) -> Path:
        return self.directory / f"relay-{index + 1}"

    def proxy_directory(self, index: int) -> Path:
        return self.directory / f"proxy-{index + 1}"

    def save(self) -> None:
        names = ("ledger_port", "host", "advertised_host", "etcd", "relays", "proxies")
        write_document(self._file, {name: getattr(self, name) for name in names})
