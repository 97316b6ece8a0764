"""The accounts, keys, volumes and runner tokens that the cells of the table are tried with."""

from dataclasses import replace

from cbfs.auth.credentials import Identity
from cbfs.auth.tokens import AccessMode
from cbfs.clock import DAY_MS, wall_clock
from cbfs.crypto.keys import SecretKey
from cbfs.crypto.signing import SigningKey

TOKEN_BLOCKS = 1000


class Cast:
    """Its volumes are 2+1, so that half of the relays hold nothing of any one object."""

    @classmethod
    async def on(cls, grid, hired):
        self = cls()
        self.grid, self.hired, self.volumes = grid, hired, {}
        for name in ("private", "public"):
            volume = self.volumes[name] = await grid.client.create(name, public=name == "public", erasure="2+1")
            await volume.put("file", b"content")
            await volume.commit()
        self.member = await grid.new_member()
        self.revoked = Identity(grid.wallet, key := SigningKey.random(), grid.network)
        await grid.client.ledger.revoke(key.public_key)
        self.expired = Identity(grid.wallet, grid.key, grid.network, clock=lambda: wall_clock() - 31 * DAY_MS)
        self.runner_tokens = {name: {"runner_expired": await self._token(name, "old")} for name in self.volumes}
        await grid.advance(TOKEN_BLOCKS + 1)
        for name, tokens in self.runner_tokens.items():
            tokens["runner"] = await self._token(name, "a")
            tokens["runner_read_only"] = await self._token(name, "b", AccessMode.READ_ONLY)
            tokens["runner_write_only"] = await self._token(name, "c", AccessMode.WRITE_ONLY)
            tokens["runner_ended"] = await self._token(name, "d")
            await hired.jobs.cancel(tokens["runner_ended"].terms.job_id)
        return self

    async def _token(self, name, prefix, mode=AccessMode.READ_WRITE):
        return (await self.hired.attached(prefix, mode, name=name)).token

    def other_than(self, name):
        return next(each for each in self.volumes if each != name)

    def tokens_at_a_relay(self, name):
        own = self.runner_tokens[name]
        return own | {
            "runner_forged": replace(own["runner"], secret=SecretKey.random()),
            "runner_another_volume": self.runner_tokens[self.other_than(name)]["runner"],
            "runner_another_prefix": own["runner"],
        }
