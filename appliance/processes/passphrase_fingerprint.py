"""A quick check of `CBFS_PASSPHRASE` against the one that unlocked the running key agent.

The fingerprint lives only in the key agent's memory, beside the keys themselves, so it need not be slow.
"""

import hmac
import os


def fingerprint(passphrase: str, earlier: str = "") -> str:
    """With an `earlier` fingerprint, its salt is used again."""
    salt = earlier.partition(":")[0] or os.urandom(16).hex()
    return f"{salt}:{hmac.digest(salt.encode(), os.fsencode(passphrase), 'sha256').hex()}"
