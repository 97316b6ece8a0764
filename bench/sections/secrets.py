"""A release against its own curve operations, and `cbfs run` against OpenBao."""

import os
import subprocess
import time
from functools import partial

from py_arkworks_bls12381 import GT

from bench.home import ScratchHome
from bench.processes import background, run, timed, wait_until
from bench.setting import Samples, Setting, print_table
from cbfs.crypto.signing import SigningKey, is_signed_by
from cbfs.crypto.threshold import curve, hpke, ibe, sharing
from cbfs.crypto.wallet import Wallet, signer_of
from cbfs.home import secret_access
from cbfs.home.layout import Home
from cbfs.ids import Digest

_TRIALS = 51
_PAUSE = 0.05
_BAO_ADDRESS = "127.0.0.1:8200"
_IDENTITY = bytes(68)


class _CurveWork:
    """What four proxies and a runner compute on BLS12-381 before the value is known."""

    def __init__(self) -> None:
        polynomial = sharing.random_polynomial(4)
        self._commitments = sharing.commit(polynomial)
        self._shares = {index: sharing.evaluate(polynomial, index) for index in range(1, 5)}
        self._ephemeral = curve.G2_GENERATOR * curve.random_scalar()

    def __call__(self) -> None:
        partials = {index: curve.sign(share, ibe.identity(_IDENTITY)) for index, share in self._shares.items()}
        if sharing.failing_partials(partials, ibe.identity(_IDENTITY), self._commitments):
            raise RuntimeError("a partial signature is wrong")
        GT.pairing(sharing.combine(partials), self._ephemeral)


def _small_curves(wallet: Wallet, key: SigningKey) -> None:
    """The rest: the request and four answers signed and checked, the answers sealed, and five ledger queries."""
    message, reply_key = Digest.random(), hpke.HpkeSecret.random()
    public_key, request, verifier = reply_key.public_key, wallet.sign(message), key.public_key
    for _ in range(4):
        signer_of(message, request)
        signer_of(message, reply_key.open(hpke.seal(wallet.sign(message), public_key, b""), b""))
    for _ in range(5):
        is_signed_by(verifier, message, key.sign(message))


def secrets(setting: Setting) -> None:
    token, samples = os.urandom(16).hex(), Samples()
    with setting.directory() as directory, ScratchHome.open(directory) as home:
        bao = [
            "env",
            f"HOME={directory}",
            f"BAO_ADDR=http://{_BAO_ADDRESS}",
            f"BAO_TOKEN={token}",
            setting.tools / "bin/bao",
        ]
        server = [*bao, "server", "-dev", f"-dev-listen-address={_BAO_ADDRESS}", f"-dev-root-token-id={token}"]
        home.run("secrets", "set", "KEY", token)
        with background(server):
            wait_until(
                lambda: (
                    subprocess.run([*bao, "kv", "put", "secret/key", f"value={token}"], capture_output=True).returncode
                    == 0
                )
            )
            steps = {
                "Its operations on BLS12-381": _CurveWork(),
                "Its operations on the other curves": partial(_small_curves, Wallet.random(), SigningKey.random()),
                "A release, through the agent's socket": partial(secret_access.release, Home(home.path), ["KEY"]),
                "bao kv get": partial(run, [*bao, "kv", "get", "secret/key"]),
                "cbfs run --secret KEY -- true": partial(home.run, "run", "--secret", "KEY", "--", "true"),
            }
            for _ in range(_TRIALS):
                for name, step in steps.items():
                    time.sleep(_PAUSE)
                    samples.add(name, "ms", 1000 * timed(step))
    rows = samples.rows()
    pairing, others, release, bao_get, command = (row["ms"] for row in rows.values())
    print_table("Secrets", rows)
    ratios = {
        "A release, to all its curve operations": release / (pairing + others),
        "A release, to those on BLS12-381": release / pairing,
        "cbfs run, to bao kv get": command / bao_get,
    }
    print_table("Ratios", {name: {"ratio": ratio} for name, ratio in ratios.items()})
