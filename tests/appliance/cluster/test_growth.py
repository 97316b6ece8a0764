"""An embedded cluster becomes a real one, and its volumes, its secrets and a live mount come along."""

import random
import socket

import pytest
import trio

from appliance.cluster.governance import govern
from appliance.cluster.invitations import Invitation, new_voucher
from cbfs.chain.secrets.committees import ProxyId, VouchForProxy
from cbfs.home.connection import connect, ledgers_of, network_of
from tests.support.etcd import Etcd
from tests.support.machine import Machine
from tests.support.waiting import wait_until

PATIENCE = 800


def invitations(machine, count):
    async def make():
        async with connect(machine.home) as client:
            return [await new_voucher(client.ledger, None) for _ in range(count)]

    network, ledgers = network_of(machine.home), tuple(ledgers_of(machine.home))
    return [Invitation(network, ledgers, voucher).text() for voucher in trio.run(make)]


@pytest.fixture
def etcd(tmp_path):
    with Etcd(tmp_path / "etcd") as running:
        yield running


@pytest.fixture
def owner(tmp_path):
    """Its mount is given longer than `new_machine` allows, since it has to outlast thirteen servers' starts."""
    machine = Machine(tmp_path)
    try:
        with machine.watched(PATIENCE - 10):
            yield machine
    finally:
        machine("down", expect=None)
    assert " ERROR " not in machine.take_logs()


@pytest.mark.timeout(PATIENCE)
def test_the_embedded_cluster_grows_and_retires(etcd, owner, serve, token):
    cbfs, content = owner, random.Random(1).randbytes(300_000)
    cbfs("put", "-", "kept", input=content)
    cbfs("secrets", "set", "TOKEN", input=b"opens-the-door")
    mount = cbfs.mount()

    with socket.create_server(("127.0.0.2", 0)) as taken:
        address = f"127.0.0.2:{taken.getsockname()[1]}"
        assert "in use" in cbfs.refusal("up", "--listen", address, code=7)
    assert cbfs.status()["ledger"]["status"] == "up"
    cbfs("up", "--listen", address)
    assert [each.address for each in ledgers_of(cbfs.home)] == [address]

    cbfs("ledger", "use-etcd", "--etcd", etcd.urls[0])
    etcd.wipe()
    cbfs("ledger", "use-etcd", "--etcd", etcd.urls[0])
    assert "ledger invite --server" in cbfs.refusal("retire", code=7)
    second = serve("ledger", join=cbfs("ledger", "invite", "--server").stdout.decode().strip(), etcd=etcd.urls[0])
    second.wait()
    wait_until(lambda: len(cbfs.json("ledger", "status")) == 2)

    strings = invitations(cbfs, 11)
    relays = [serve("relay", join=each) for each in strings[:6]]
    for relay in relays:
        relay.wait()
    assert "5 eligible outside proxies" in cbfs.refusal("retire", code=7)
    proxies = [serve("proxy", join=each) for each in strings[6:]]
    for proxy in proxies:
        proxy.wait()
    for row in cbfs.json("proxy", "status"):
        if row["status"] == "soaking":
            govern(cbfs.home, VouchForProxy(ProxyId.parse(row["proxy_id"])))

    (mount / "during").write_bytes(b"the move")
    mount.commit()
    cbfs("retire", "--timeout", "300", timeout=400)
    (mount / "after").write_bytes(b"the end")
    mount.unmount()

    report = cbfs.status()
    assert (report["ledger"]["status"], "pid" in report["ledger"]) == ("up", False)
    assert sorted(each["status"] for each in report["relays"]) == ["active"] * 6 + ["disabled"] * 6
    assert cbfs("get", "kept", "-").stdout == content
    assert cbfs.json("verify")["degraded"] == 0
    assert token(cbfs) == b"opens-the-door"
    assert "no ledger is kept here" in cbfs.refusal("ledger", "backup", "stale", code=3)
    assert all(relay.metrics()["cbfs_relay_shards"] for relay in relays)
    assert all(proxy.metrics()["cbfs_proxy_shares"] == 1 for proxy in proxies)
    assert second.metrics()["cbfs_ledger_entries_total"] > 0
