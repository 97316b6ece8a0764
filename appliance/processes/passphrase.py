"""A quick check of `CBFS_PASSPHRASE` against the one that unlocked the running agent.

The fingerprint lives only in the agent's memory, beside the keys themselves, so it need not be slow.
"""

import hmac
import os


def fingerprint(passphrase: str, like: str = "") -> str:
    """`like` is an earlier fingerprint, whose salt is used again."""
    salt = like.partition(":")[0] or os.urandom(16).hex()
    return f"{salt}:{hmac.digest(salt.encode(), os.fsencode(passphrase), 'sha256').hex()}"
