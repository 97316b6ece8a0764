"""Etcd, the ledger, relays and computers, set up with the commands that an operator uses."""

import itertools
import json
import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from pathlib import Path

from bench.etcd import member_command
from bench.home import ScratchHome
from bench.processes import Command, wait_until
from bench.survival.hosts import Host, Network
from bench.survival.servers import Server
from cbfs.errors import UnavailableError
from ledger.log.gateway import EtcdSettings, Gateway

_ETCD_MEMBERS = 3
_PORT, _PEER_PORT = 19500, 19501


class Cluster:
    """`ending` takes down all that it starts."""

    FIRST_RELAYS = 8

    def __init__(self, network: Network, directory: Path, logs: Path, ending: ExitStack) -> None:
        self.etcd: list[Server] = []
        self.ledgers: list[Server] = []
        self.relays: list[Server] = []
        self._network = network
        self._directory = directory
        self._logs = logs
        self._servers: list[Server] = []
        self._computers: list[ScratchHome] = []
        self._relay_numbers = itertools.count(1)
        self._account: Path | None = None
        ending.callback(self._end)

    def start(self, parameters: dict[str, int]) -> None:
        self._start_etcd()
        self._start_ledgers(parameters)
        with ThreadPoolExecutor(2) as pool:
            for joining in [pool.submit(self.add_relay) for _ in range(self.FIRST_RELAYS)]:
                joining.result()

    def add_relay(self) -> None:
        host = self._network.add(f"relay{next(self._relay_numbers)}")
        relay = self._cbfs_server("relay", host, "--join-file", self._invitation(host))
        relay.start()
        self.relays.append(relay)

    def add_computer(self, name: str) -> ScratchHome:
        """The first is invited, and the rest join its account."""
        host = self._network.add(name)
        home = self._home(host)
        self._computers.append(home)
        home.run("auth", "import", self._account or self._invitation(host))
        if self._account is None:
            self._account = self._directory / "account"
            self._account.write_bytes(home.run("auth", "export"))
        return home

    def check_alive(self) -> None:
        for server in self._servers:
            server.check_alive()

    def etcd_leader(self) -> Server:
        def leads(member: Server) -> bool:
            try:
                with closing(Gateway(EtcdSettings((_url(member.host),)))) as gateway:
                    status = gateway.call("maintenance/status", {}).body
            except UnavailableError:
                return False
            return bool(status.get("leader") == status["header"]["member_id"])

        return wait_until(lambda: next(filter(leads, self.etcd), None))

    def ledgers_agree(self) -> bool:
        ledger = self.ledgers[0]
        answer = self._home(ledger.host).run("ledger", "status", "--json", "--data-dir", ledger.directory, check=False)
        rows = [row for row in json.loads(answer or "[]") if "state_hash" in row]
        if len(rows) < len(self.ledgers) or len({row["index"] for row in rows}) > 1:
            return False
        if len({row["state_hash"] for row in rows}) > 1:
            raise RuntimeError(f"the ledger's servers differ at one entry: {rows}")
        return True

    def _start_etcd(self) -> None:
        hosts = [self._network.add(f"etcd{number + 1}") for number in range(_ETCD_MEMBERS)]
        peers = [_url(host, _PEER_PORT) for host in hosts]
        for number, host in enumerate(hosts):
            command = member_command(number, self._data(host), _url(host), peers)
            # Any more of the environment could bring ETCD_* settings or a proxy.
            self.etcd.append(self._server(host, command, {"PATH": os.environ["PATH"]}, b"ready to serve client"))
            self.etcd[-1].launch()
        for member in self.etcd:
            member.wait_until_ready()

    def _start_ledgers(self, parameters: dict[str, int]) -> None:
        first, second = self._network.add("ledger1"), self._network.add("ledger2")
        etcd = [f"--etcd={_url(member.host)}" for member in self.etcd]
        genesis = self._directory / "parameters.toml"
        genesis.write_text("".join(f"{name} = {value}\n" for name, value in parameters.items()))
        self._home(first).run("ledger", "init", "--data-dir", self._data(first), "--parameters", genesis, *etcd)
        self.ledgers.append(self._cbfs_server("ledger", first, *etcd))
        self.ledgers[0].start()
        invitation = self._invitation(second, "--server")
        self.ledgers.append(self._cbfs_server("ledger", second, *etcd, "--join-file", invitation))
        self.ledgers[1].start()

    def _invitation(self, newcomer: Host, *flags: str) -> Path:
        founder, file = self.ledgers[0], self._directory / f"{newcomer.name}.invitation"
        file.write_bytes(self._home(founder.host).run("ledger", "invite", "--data-dir", founder.directory, *flags))
        return file

    def _data(self, host: Host) -> Path:
        return self._directory / host.name / "data"

    def _home(self, host: Host) -> ScratchHome:
        (self._directory / host.name).mkdir(exist_ok=True)
        return ScratchHome(self._directory / host.name, host.prefix)

    def _cbfs_server(self, role: str, host: Host, *flags: str | Path) -> Server:
        home = ScratchHome(self._directory / host.name)
        place = [f"--data-dir={self._data(host)}", f"--listen={host.address}:{_PORT}", "--metrics=off"]
        return self._server(host, [*home.command, role, "serve", *place, *flags], home.environment, b"is serving at")

    def _server(self, host: Host, command: Command, environment: dict[str, str], ready_line: bytes) -> Server:
        server = Server(host, self._data(host), command, environment, self._logs / f"{host.name}.log", ready_line)
        self._servers.append(server)
        return server

    def _end(self) -> None:
        with ExitStack() as stack:
            for server in self._servers:
                stack.callback(server.kill)
            for home in self._computers:
                stack.callback(self._shut_down, home)

    def _shut_down(self, home: ScratchHome) -> None:
        home.run("down", "--force", "--timeout", "1", check=False)
        for log in home.path.glob("**/*.log"):
            shutil.copy(log, self._logs / f"{home.path.parent.name}-{log.name}")


def _url(host: Host, port: int = _PORT) -> str:
    return f"http://{host.address}:{port}"
