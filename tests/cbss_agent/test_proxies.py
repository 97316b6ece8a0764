"""Real proxies over QUIC, with the real ledger and relays."""

import json
import shutil
from contextlib import asynccontextmanager
from dataclasses import replace
from functools import partial

import pytest
import trio

from appliance.cluster.embedded.plan import Plan
from cbfs import tags
from cbfs.chain.secrets.ceremonies import Phase
from cbfs.chain.secrets.committees import AccountScope, ProxyStatus, RequestAccountDkg
from cbfs.chain.secrets.records import OwnCommittee, Policy
from cbfs.chain.secrets.releases import ReleaseRequest
from cbfs.chain.signed import Signed
from cbfs.crypto.keys import SecretKey
from cbfs.crypto.threshold import curve
from cbfs.crypto.threshold.hpke import HpkeSecret
from cbfs.crypto.wallet import Wallet
from cbfs.errors import AuthError, CapacityError, ConflictError, IntegrityError, UnavailableError
from cbfs.home.layout import Home
from cbfs.ids import JobId
from cbfs.secrets.client import Secrets
from cbfs.secrets.proxy_protocol import REPLY, REQUEST, FetchDeal, Nudge, PartialSign, Refusal, SealedPartial
from cbfs.secrets.references import Reference
from cbfs.tasks import background_tasks, task_group
from cbss_agent.proxy import signing
from cbss_agent.proxy.ceremony_driver import CeremonyDriver
from cbss_agent.proxy.keys import ProxyKeys
from cbss_agent.proxy.shares import NOTES, SHARE
from cbss_agent.release.client import ReleaseClient
from cbss_agent.release.local import LocalRunner
from ledger.genesis import Genesis
from ledger.node import GENESIS_FILE
from tests.support.grid import open_grid
from tests.support.polynomials import repeat_polynomials
from tests.support.waiting import eventually

pytestmark = pytest.mark.slow

VALUE = bytes(range(256)) * 256
OWNER, SEALING_KEY = Wallet.random(), SecretKey.random()


class Service:
    def __init__(self, grid, nursery):
        self.grid, self.proxies, self.secrets = grid, grid.cluster.proxies, Secrets(grid.client)
        self.client = ReleaseClient(nursery, grid.client, grid.wallet)
        self.runner = LocalRunner(grid.client.ledger, self.client)
        self.scope = AccountScope(grid.identity.address)

    def context(self, index):
        return self.proxies.members.running[index].context

    def ids(self, *indices):
        return [self.context(index).keys.proxy_id for index in indices]

    async def run(self, *indices, running):
        for index in indices:
            await self.proxies.set_running(index, running=running)

    async def release(self, key="KEY"):
        return (await self.runner.release(Reference.parse(key))).value

    async def listed(self, proxy_id):
        return next(each.proxy for each in await self.secrets.chain.proxies() if each.proxy.proxy_id == proxy_id)

    def audited(self, index):
        lines = (self.grid.home.cluster / f"proxy-{index + 1}/audit.log").read_text().splitlines()
        return [json.loads(line)["event"] for line in lines]


@asynccontextmanager
async def serving(path, **parameters):
    async with open_grid(path, OWNER, **parameters) as grid, background_tasks() as nursery:
        await grid.cluster.proxies.unlock(SEALING_KEY)
        yield Service(grid, nursery)


@pytest.fixture(scope="module")
def home_with_a_secret(tmp_path_factory):
    async def fill():
        async with serving(path) as service:
            await service.secrets.set("KEY", VALUE)

    path = tmp_path_factory.mktemp("secret")
    trio.run(fill)
    return path


@pytest.fixture
def parameters(request, monkeypatch):
    repeat_polynomials(monkeypatch)
    mark = request.node.get_closest_marker("parameters")
    return mark.kwargs if mark else {}


@pytest.fixture
async def keyless(tmp_path, parameters):
    """The account has no release key yet."""
    async with serving(tmp_path, **parameters) as service:
        yield service


@pytest.fixture
async def service(tmp_path, home_with_a_secret, parameters):
    """The secret KEY is set. Its ceremony was held once, in a home of which this is a copy."""
    path = shutil.copytree(home_with_a_secret, tmp_path / "grid")
    genesis = Genesis.parse((file := Plan(Home(path)).ledger_directory / GENESIS_FILE).read_bytes())
    replace(genesis, parameters=replace(genesis.parameters, **parameters)).save(file)
    async with serving(path) as service:
        yield service


async def test_one_dead_proxy_changes_nothing_and_two_are_named(service):
    dead = service.ids(0, 1)
    await service.run(0, running=False)
    assert [await service.release() for _ in range(3)] == [VALUE] * 3
    assert [len(release.receipts) for release in await service.secrets.audit()] == [4] * 3
    await service.run(1, running=False)
    with pytest.raises(UnavailableError, match="only 3 of the 4") as raised:
        await service.release()
    assert all(each.short in str(raised.value) for each in dead)
    await service.run(0, 1, running=True)
    assert await service.release() == VALUE


async def test_a_frozen_proxy_is_passed_over(service):
    asked = []

    async def hang(_):
        asked.append(True)
        await trio.sleep_forever()

    service.proxies.members.running[0].signer.answer = hang
    while not asked:
        assert await service.release() == VALUE


def slow_down(service, seconds, indices):
    for index in indices:
        running = service.proxies.members.running[index]

        async def late(request, answer=running._answer):
            await trio.sleep(seconds if isinstance(request, PartialSign | FetchDeal) else 0)
            return await answer(request)

        running._answer = late


async def test_slow_proxies_are_waited_for(service):
    slow_down(service, 1.8, range(5))
    assert await service.release() == VALUE


async def test_making_a_key_waits_for_members_that_are_late_but_alive(keyless, monkeypatch):
    step, late, may_speak = CeremonyDriver._step, keyless.ids(0, 1), trio.Event()

    async def stall(self, board):
        if self._context.keys.proxy_id in late:
            await may_speak.wait()
            # They go on lagging, so the others have to wait for them in every phase.
            await trio.sleep(0.1)
        return await step(self, board)

    async def three_have_spoken():
        return (board := await keyless.secrets.chain.board(keyless.scope)) and len(board.statements) == 3

    monkeypatch.setattr(CeremonyDriver, "_step", stall)
    async with task_group() as nursery:
        nursery.start_soon(keyless.secrets.set, "KEY", VALUE)
        await eventually(three_have_spoken)
        await keyless.grid.advance(30)
        # The owner looks at each new block, twenty times a second.
        await trio.sleep(0.5)
        may_speak.set()
    assert await keyless.release() == VALUE


class Stranger:
    """Calls one proxy, and counts the queries that this causes."""

    def __init__(self, service, monkeypatch):
        self.service, self.queries = service, 0
        self.audit_file = service.grid.home.cluster / "proxy-1/audit.log"
        release_context = service.context(0).chain.release_context

        async def counted(query):
            self.queries += 1
            return await release_context(query)

        monkeypatch.setattr(service.context(0).chain, "release_context", counted)

    async def ask(self, request, wallet):
        signed = Signed.by(wallet, tags.RELEASE_REQUEST, request)
        return REPLY.load(await self.service.proxies.members.running[0].handle(REQUEST.dump(PartialSign(signed))))


async def test_a_proxy_counts_calls_by_the_address_that_they_come_from(service, monkeypatch):
    sources = set()
    monkeypatch.setattr(
        service.proxies.members.running[0]._admission, "admit_call", lambda source, _: sources.add(source)
    )
    await service.client.pool.tell_all([await service.listed(service.ids(0)[0])], Nudge())
    assert set(map(str, sources)) == {"127.0.0.1"}


async def test_a_stranger_costs_a_proxy_few_queries_and_one_line_and_keeps_no_runner_out(service, monkeypatch):
    await service.run(4, running=False)
    await service.release()
    good, stranger = (await service.secrets.audit())[0].request, Stranger(service, monkeypatch)
    size = stranger.audit_file.stat().st_size
    for _ in range(100):
        assert "not signed" in (await stranger.ask(good, Wallet.random())).message
    assert stranger.queries == 0
    for wallet in (Wallet.random() for _ in range(300)):
        assert isinstance(await stranger.ask(replace(good, runner_id=wallet.address), wallet), Refusal)
    assert stranger.queries < 150
    assert stranger.audit_file.stat().st_size < size + 300
    assert await service.release() == VALUE


async def test_a_runners_refusals_are_listed_only_up_to_a_rate(service, monkeypatch):
    await service.release()
    good, stranger = (await service.secrets.audit())[0].request, Stranger(service, monkeypatch)
    service.proxies.members.running[0]._admission.note_runner(None, good.runner_id, holds_the_job=True)
    for _ in range(150):
        await stranger.ask(replace(good, serve_epoch=9), service.grid.wallet)
    assert 100 <= service.audited(0).count("refused") < 110
    assert service.context(0).audit.counts["refused"] == 150


async def test_a_flood_of_nudges_becomes_a_few_wakings_and_the_last_is_not_lost(service):
    proxy, wakings = service.proxies.members.running[0], []
    proxy.watch.wake = lambda: wakings.append(True)
    for _ in range(1000):
        await proxy.handle(REQUEST.dump(Nudge()))
    at_once = len(wakings)
    assert at_once < 300

    async def has_woken_again():
        return len(wakings) > at_once

    await eventually(has_woken_again)


@pytest.mark.parameters(receipt_jitter_ms=10**8, request_freshness=10**6)
async def test_a_proxy_whose_receipts_pile_up_stops_serving_until_they_are_sent(service, monkeypatch):
    monkeypatch.setattr(signing, "MAX_UNSENT_RECEIPTS", 1)
    await service.release()
    with pytest.raises(UnavailableError, match="has not taken its receipts"):
        await service.release()
    await service.secrets.audit()
    assert await service.release() == VALUE


@pytest.mark.parameters(default_committee_size=6)
async def test_every_liar_is_passed_over_slashed_and_replaced(keyless):
    await keyless.proxies.grow(6)
    await keyless.secrets.set("KEY", VALUE)
    await keyless.proxies.grow(8)
    for index in (0, 1):
        keyless.proxies.members.running[index].signer.partial_signature = lambda _, identity: curve.g1_bytes(identity)

    async def both_are_slashed():
        assert await keyless.release() == VALUE
        return all([(await keyless.listed(liar)).status is ProxyStatus.SUSPENDED for liar in keyless.ids(0, 1)])

    async def both_are_replaced():
        keyless.proxies.members.running[2].watch.wake()
        return set(keyless.ids(0, 1)).isdisjoint(
            (await keyless.secrets.chain.release_key(keyless.scope)).committee.members
        )

    await eventually(both_are_slashed)
    await eventually(both_are_replaced)
    assert await keyless.release() == VALUE


async def test_reshares_move_the_key_and_erase_the_old_shares(service):
    await service.secrets.set("OWN", b"its own committee", committee=OwnCommittee(2, 3))
    await service.proxies.grow(10)
    await service.secrets.reshare(None, service.ids(5, 6, 7, 8, 9))
    await service.secrets.reshare("OWN", service.ids(7, 8, 9))

    async def erased():
        return not any(service.context(index).shares.held(kind) for index in range(5) for kind in (SHARE, NOTES))

    await eventually(erased)
    assert "share erased" in service.audited(0)
    await service.run(0, 1, 2, 3, 4, running=False)
    assert (await service.release(), await service.release("OWN")) == (VALUE, b"its own committee")


@pytest.mark.parametrize("phase", [Phase.REVIEW, Phase.SIGN], ids=lambda phase: phase.name)
@pytest.mark.parameters(ceremony_phase_blocks=600)
async def test_a_ceremony_goes_on_when_a_crashed_member_returns(keyless, monkeypatch, phase):
    step, [victim], reached = CeremonyDriver._step, keyless.ids(0), trio.Event()

    async def stall(self, board):
        if self._context.keys.proxy_id == victim and board.ceremony.phase is phase and not reached.is_set():
            reached.set()
            await trio.sleep_forever()
        return await step(self, board)

    monkeypatch.setattr(CeremonyDriver, "_step", stall)
    async with trio.open_nursery() as nursery:
        nursery.start_soon(keyless.secrets.set, "KEY", VALUE)
        await reached.wait()
        await keyless.run(0, running=False)
        await keyless.run(0, running=True)
    key = await keyless.secrets.chain.release_key(keyless.scope)
    assert len(key.holders) == 5

    async def is_marked():
        return keyless.context(0).shares.is_finished(key.committee.ceremony_id)

    await eventually(is_marked)
    await keyless.run(1, running=False)
    assert await keyless.release() == VALUE


@pytest.mark.parameters(ceremony_phase_blocks=2, reshare_grace=1, proxy_poll_ms=200)
async def test_a_member_that_missed_the_ceremony_gets_a_share_unaided(keyless):
    await keyless.run(0, running=False)
    await keyless.secrets.set("KEY", VALUE)
    await keyless.run(0, running=True)

    async def all_hold_one():
        return len((await keyless.secrets.chain.release_key(keyless.scope)).holders) == 5

    await eventually(all_hold_one)
    await keyless.run(1, running=False)
    assert await keyless.release() == VALUE


@pytest.mark.parameters(reshare_interval=200, reshare_grace=2, proxy_poll_ms=200)
async def test_keys_are_reshared_on_schedule(service):
    async def has_reached(epoch):
        assert await service.release() == VALUE
        return (await service.secrets.chain.release_key(service.scope)).committee.epoch == epoch

    assert await has_reached(1)
    for epoch in (2, 3):
        await service.grid.advance(200)
        await eventually(partial(has_reached, epoch))


@pytest.mark.parameters(ceremony_phase_blocks=0)
async def test_making_a_key_with_two_dead_names_them(keyless):
    dead = keyless.ids(0, 1)
    await keyless.run(0, 1, running=False)
    await keyless.grid.client.ledger.submit(RequestAccountDkg())
    with pytest.raises(UnavailableError, match="do not take part") as raised:
        await keyless.secrets.set("KEY", VALUE)
    assert all(each.short in str(raised.value) for each in dead)


@pytest.mark.parameters(releases_per_actor_per_minute=3, request_freshness=10**6)
async def test_the_nine_checks_are_made_in_order_and_replay_is_refused_after_a_restart(service):
    await service.secrets.set_all({"KEY": VALUE, "OTHER": VALUE})
    await service.run(4, running=False)
    await service.release()
    await service.run(4, running=True)
    await service.proxies.grow(6)
    good = (await service.secrets.audit())[0].request

    async def ask(request, wallet=service.grid.wallet, index=0):
        proxy = await service.listed(service.ids(index)[0])
        return await service.client.pool.call(
            proxy, PartialSign(Signed.by(wallet, tags.RELEASE_REQUEST, request)), SealedPartial, 10
        )

    await service.run(0, running=False)
    await service.run(0, running=True)
    await service.secrets.set_policy("KEY", Policy(()))
    await service.secrets.set_policy("OTHER", Policy(()))
    other = await service.secrets.secret_id("OTHER")
    faults = {
        "wallet": Wallet.random(),
        "request_block": 10**9,
        "job_id": JobId.random(),
        "secret_id": other,
        "policy": 0,
        "index": 5,
        "serve_epoch": 9,
        "replay": 0,
    }
    reasons = [
        "not signed",
        "future",
        "not assigned",
        "not declared",
        "policy",
        "not in the committee",
        "epoch",
        "served already",
    ]
    for mended, reason in zip(list(faults), reasons, strict=True):
        request = replace(good, **{name: value for name, value in faults.items() if name in ReleaseRequest.__slots__})
        with pytest.raises((AuthError, ConflictError), match=reason):
            await ask(request, **{name: value for name, value in faults.items() if name in ("wallet", "index")})
        del faults[mended]
        if mended == "policy":
            await service.secrets.set_policy("KEY", Policy())
    for _ in range(3):
        await ask(replace(good, release_nonce=HpkeSecret.random().public_key))
    with pytest.raises(CapacityError, match="too many"):
        await ask(replace(good, release_nonce=HpkeSecret.random().public_key))
    assert [service.audited(index).count("refused") for index in (5, 0)] == [5, 3]
    assert service.audited(5).count("refusals not listed") == 1
    assert isinstance(REPLY.load(await service.proxies.members.running[0].handle(b"junk")), Refusal)


@pytest.mark.parameters(receipt_jitter_ms=10**8, request_freshness=10**6)
async def test_receipts_outlive_a_restart_and_are_collected_before_a_deletion(service):
    await service.release()
    await service.run(*range(5), running=False)
    await service.run(*range(5), running=True)
    assert await service.secrets.chain.releases(0) == ()
    await service.secrets.delete("KEY")
    assert [(each.key, len(each.receipts)) for each in await service.secrets.audit()] == [("KEY", 4)]


@pytest.mark.parameters(min_challenge_delay=0, proxy_poll_ms=100)
async def test_a_runner_challenges_a_silent_proxy_and_the_proxy_answers_when_it_is_back(service):
    await service.run(0, running=False)

    async def has_happened(topic):
        service.client.pool._failed_at.clear()
        await service.release()
        return topic in [event.topic for event in await service.grid.client.ledger.events()]

    await eventually(lambda: has_happened("cbss.liveness.challenge"))
    await service.run(0, running=True)

    async def has_answered():
        return "challenge answered" in service.audited(0)

    await eventually(has_answered)


async def test_a_copy_of_the_disk_holds_no_share_and_no_key_in_the_clear(service, tmp_path):
    context, directory = service.context(0), service.grid.home.cluster / "proxy-1"
    [ceremony_id] = context.shares.held(SHARE)
    shutil.copytree(
        directory,
        tmp_path / "copy",
        ignore_dangling_symlinks=True,
        ignore=shutil.ignore_patterns("*.notes", ".draft-*"),
    )
    stored = b"".join(path.read_bytes() for path in (tmp_path / "copy").rglob("*") if path.is_file())
    assert curve.scalar_bytes(context.shares.share(ceremony_id)) not in stored
    assert context.keys.wallet not in stored
    with pytest.raises(IntegrityError):
        ProxyKeys.load_or_create(tmp_path / "copy", SecretKey.random())
