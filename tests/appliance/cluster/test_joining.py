"""Invitations, on a cluster where everything has a price."""

import pytest

PRICES = {
    "storage_fee_per_gib_epoch": 10,
    "transfer_fee_per_gib": 5,
    "min_basefee": 1_000_000,
    "volume_creation_fee": 1000,
    "release_fee_per_receipt": 1,
}


@pytest.mark.timeout(500)
def test_one_string_joins_each_kind_of_newcomer(new_machine, serve, token):
    cbfs, guest = new_machine(parameters=PRICES), new_machine()
    cbfs("put", "-", "note", input=b"from the first")
    cbfs("secrets", "set", "TOKEN", input=b"opens-the-door")
    assert cbfs.status()["warnings"] == []
    cbfs("volume", "create", "thin", "--reserve", "240")
    cbfs("put", "-", "note", "--volume", "thin", input=b"costs 1 CBY an hour")
    assert b"the reserve of volume thin lasts 240 hours more" in cbfs("status").stdout

    used, account = cbfs("invite", "--balance", "20000").stdout, cbfs("auth", "export").stdout
    relay = serve("relay", join=used.decode().strip()).wait()
    assert "has been used" in guest.refusal("auth", "import", input=used, code=4)
    assert "not a whole invitation" in guest.refusal("auth", "import", input=account[:-9], code=2)
    wrong = serve.host.refusal("proxy", "serve", "--data-dir", "proxy", "--join", account.strip(), code=2)
    assert "is for `cbfs auth import`" in wrong

    guest("auth", "import", input=account.decode().encode("utf-16"))
    assert guest("get", "note", "-").stdout == b"from the first"
    assert token(guest) == b"opens-the-door"

    stranger = new_machine()
    own = stranger.json("auth", "import", input=cbfs("invite").stdout)
    assert own["account"] not in cbfs.home.setup_file.read_text()
    assert [(each["name"], each["balance_reserved"]) for each in stranger.json("volume", "list")] == [
        ("workspace", 108_000)
    ]

    def cures():
        return [each["detail"].split("`")[1] for each in guest.json("doctor") if each["level"] != "ok"]

    thin, pay = cures()
    assert thin == "cbfs volume top-up thin AMOUNT"
    cbfs(*pay.split()[1:], "--governor")
    assert cures() == [thin]
    assert relay.metrics()["cbfs_relay_capacity_bytes"] > 0
