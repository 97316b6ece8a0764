"""Running a runner, and its operator's commands."""

import shlex
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path

import trio

from appliance.cluster.invitations import transfer_all
from appliance.cluster.servers.foreground import Started, run_service
from appliance.cluster.servers.member import Member, limits_of, locking_directory, submit_as
from appliance.cluster.settings.configuration import Configuration
from appliance.mounts.runner_mounts import RunnerMounts
from cbfs.auth.credentials import Identity
from cbfs.chain.instructions import Instruction
from cbfs.chain.jobs.client import JobsLedger
from cbfs.chain.jobs.runners import MOUNTS, DeregisterRunner, Offer, RegisterRunner, RunnerHeartbeat
from cbfs.codec import Format
from cbfs.crypto.signing import SigningKey
from cbfs.crypto.wallet import Wallet
from cbfs.durable import make_directory, replace_file
from cbfs.errors import CbfsError, InvalidError, NotFoundError
from cbfs.home import agent_protocol
from cbfs.home.connection import connect, keep_ledgers_current
from cbfs.home.layout import Home
from cbfs.home.secret_access import start_proxies
from cbfs.ids import Address
from cbfs.jobs.client import Jobs
from cbfs.local import streams
from cbfs.metrics import Sample
from cbfs.tasks import background_tasks
from cbfs.text import printable
from cbfs.transport.certificate import Certificate
from cbfs.transport.endpoint import Endpoint
from cbfs.transport.server import bind, serve
from cbfs.volume.client import Client, open_client
from cbfs_runner.executor import Executor, Rules
from cbfs_runner.job_access import JobAccess
from cbfs_runner.runner import Runner
from cbfs_runner.sandbox import Sandbox, find_program
from cbss_agent.egress.addresses import AddressGuard
from cbss_agent.release.client import ReleaseClient
from mount.kernel import mountpoint

_WALLET_FILE = "runner.key"
_WALLET = Format[Wallet](Wallet)
_FOR_MOUNTS = ("account", "sign_request", "cache_key")
_LAST_HEARTBEAT_TIMEOUT = 5.0


def _server(entry: str) -> tuple[str, tuple[str, ...]]:
    name, _, line = entry.partition("=")
    try:
        program, *arguments = shlex.split(line)
    except ValueError:
        example = "files='mcp-files --safe'"
        raise InvalidError(f"mcp_server: {printable(name)} is not NAME=COMMAND, such as {example}") from None
    return name, (find_program(program), *arguments)


def rules_of(configuration: Configuration, hidden: tuple[Path, ...]) -> Rules:
    commands = {name: find_program(name) for name in configuration.allow_command}
    sandbox = Sandbox(configuration.isolation, tuple(each.resolve() for each in configuration.expose), hidden)
    rules = Rules(
        commands, dict(map(_server, configuration.mcp_server)), AddressGuard(configuration.allow_network), sandbox
    )
    if rules.commands or rules.servers:
        sandbox.check()
    return rules


def _capabilities(rules: Rules) -> tuple[str, ...]:
    found = ["http", *(f"command:{name}" for name in rules.commands), *(f"mcp:{name}" for name in rules.servers)]
    with suppress(CbfsError):
        mountpoint.check_fuse(False)
        found.append(MOUNTS)
    return tuple(found)


def _samples(runner: Runner) -> Iterator[Sample]:
    yield Sample("cbfs_runner_jobs_running", "Jobs under way", runner.jobs_running)
    yield Sample("cbfs_runner_jobs_done", "Jobs that gave a result", runner.counts["jobs_done"], "counter")
    yield Sample("cbfs_runner_jobs_failed", "Jobs that gave none", runner.counts["jobs_failed"], "counter")


class RunnerOperator(Member):
    def __init__(self, directory: Path, invitation: str | None = None, *, may_create: bool = False) -> None:
        if not (directory / _WALLET_FILE).exists():
            if not may_create:
                raise NotFoundError(f"{printable(directory)} is not a runner's directory")
            make_directory(directory)
            replace_file(directory / _WALLET_FILE, _WALLET.dump(Wallet.random()))
        super().__init__(directory, _WALLET.load((directory / _WALLET_FILE).read_bytes()), invitation)

    @classmethod
    def if_kept_in(cls, directory: Path, address: Address) -> "RunnerOperator | None":
        found = cls(directory) if (directory / _WALLET_FILE).exists() else None
        return found if found and found.wallet.address == address else None

    async def submit(self, instruction: Instruction) -> None:
        await submit_as(self.home, self.wallet, instruction)

    def _own_home(self) -> Home:
        home = Home(self.directory / "work")
        home.prepare()
        home.connection_file.unlink(missing_ok=True)
        home.connection_file.symlink_to(self.home.connection_file)
        return home

    async def _register(self, client: Client, configuration: Configuration, rules: Rules, endpoint: Endpoint) -> None:
        """A runner that uses the user's home works for that user, and joins their pool when it is new."""
        submitters, address = tuple(map(Address.parse, configuration.account)) or None, self.wallet.address
        price = configuration.price
        stake = max((await client.ledger.parameters()).min_runner_stake, -(-3 * price // 2))
        if self.uses_users_home:
            async with connect(self.home) as users:
                known = await JobsLedger(users.ledger).runner(address)
                submitters = submitters or (await users.ledger.credentials.account(),)
                await self.top_up_to(stake - (known.stake if known else 0))
                if known is None:
                    await Jobs(users).admit(address)
        offer = Offer(_capabilities(rules), endpoint, configuration.jobs, price, price, submitters)
        await client.ledger.submit(RegisterRunner(stake, offer))

    def serve(self, configuration: Configuration) -> None:
        wallet = self.wallet
        rules = rules_of(configuration, (self.directory, self.home.path))
        identity = Identity(wallet, SigningKey.random(), self.network)
        if self.uses_users_home:
            start_proxies(self.home)

        async def main(task_status: trio.TaskStatus[Started]) -> None:
            home, certificate = self._own_home(), Certificate.load_or_create(self.directory / "tls.pem")
            with bind(*configuration.listen) as udp:
                endpoint = Endpoint(configuration.advertise, udp.getsockname()[1], certificate.fingerprint)
                async with open_client(self.ledgers, identity) as client, background_tasks() as nursery:
                    access = JobAccess(client.ledger, ReleaseClient(nursery, client, wallet), wallet)
                    mounts = RunnerMounts(home, client.ledger, access)
                    executor = Executor(access, rules, mounts.attach)
                    runner = Runner(client.ledger, wallet, access, executor.perform)
                    mounts.clear_left_overs()
                    operations = {method: partial(agent_protocol.answer, identity, method) for method in _FOR_MOUNTS}
                    for_jobs = {"attachment": access.operation, "release": mounts.values_for_a_mount}
                    await nursery.start(streams.serve, home.socket("agent"), operations | for_jobs)
                    await nursery.start(
                        partial(serve, udp, certificate, runner.take_push, limits=limits_of(configuration))
                    )
                    await self._register(client, configuration, rules, endpoint)
                    nursery.start_soon(keep_ledgers_current, self.home, client.ledger)
                    task_status.started(Started(f"runner {wallet.address} is serving", partial(_samples, runner)))
                    try:
                        await runner.run()
                    finally:
                        with trio.move_on_after(_LAST_HEARTBEAT_TIMEOUT, shield=True), suppress(CbfsError):
                            await client.ledger.submit(RunnerHeartbeat(is_stopping=True))

        with locking_directory(self.directory):
            run_service(configuration, main)

    async def deregister(self, recipient: Address | None) -> int | None:
        """Returns None while it is unbonding, and after that how much went to the recipient."""
        async with self.open_ledger() as ledger:
            await ledger.submit(DeregisterRunner())
            if (runner := await JobsLedger(ledger).runner(self.wallet.address)) and runner.stake:
                return None
            return await transfer_all(ledger, recipient) if recipient else 0
