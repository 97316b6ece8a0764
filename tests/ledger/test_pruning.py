"""A ledger that runs for months does not keep a row for everything that ever happened."""

from cbfs.chain.secrets import releases
from cbfs.chain.secrets.committees import RequestReshare
from cbfs.ids import PublicKey
from ledger.rules import delegations, pruning
from ledger.rules.jobs import records
from ledger.rules.secrets import keys, liveness, receipts
from tests.support.committee import Room
from tests.support.market import Market

DAY = 86_400


def pass_days(market, days):
    """The sweep that has come due runs once, to its end."""
    market.seconds += days * DAY
    market.wait(100)


async def test_old_rows_go_and_recent_ones_stay(tmp_path, monkeypatch):
    monkeypatch.setattr(pruning, "_ROWS_IN_ONE_TICK", 2)
    with Market(tmp_path, proxy_soak_period=0, min_challenge_delay=0) as market:
        room = Room(market)
        await room.add(5)
        await (await room.begin()).finish()
        await (await room.begin(RequestReshare(room.scope))).finish()
        await room.set()
        await market.owner.revoke(PublicKey.random())
        member, requests = room.members[0], []
        for days in (0, 0, 0, 20):
            pass_days(market, days)
            requests.append(request := await room.request())
            market.user.send(room.receipt(member, request))
            signature = market.user.wallet.sign(releases.challenge_hash(request, member.id))
            market.user.send(releases.SubmitLivenessChallenge(request, member.id, signature))

        def counts():
            tables = receipts.RELEASES, receipts.OF_ACCOUNT, liveness.SETTLED, records.ASSIGNMENTS
            return [len(market.rows(table)) for table in (*tables, delegations.REVOCATIONS, keys.SPENT)]

        pass_days(market, 69)
        assert counts() == [4, 4, 4, 4, 1, 1]
        pass_days(market, 2)
        assert counts() == [1, 1, 1, 1, 1, 1]
        assert [each.request for each in market.read(receipts.page, room.account, 0)] == requests[3:]
        assert market.read(receipts.page, room.account, 1) == ()
        pass_days(market, 91)
        assert counts() == [0, 0, 0, 0, 0, 1]
        pass_days(market, 365)
        assert counts() == [0] * 6
        assert not market.rows(pruning._FIRST_SWEPT_AT)
