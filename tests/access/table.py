"""Who is let in where. A row names the credentials that are admitted, and every other one must be refused."""


def names(text):
    return frozenset(text.split())


# Relays. An owner's token has no prefix in its name; `peer` is a relay that holds a shard of the object.

LISTED_PEERS = names("peer peer_without_shard")
PEER_TOKENS = LISTED_PEERS | names("peer_expired peer_unlisted peer_for_another_relay")
CLIENT_TOKENS = names("""
    none owner read_only write_only expired expired_delegation revoked forged
    another_volume another_prefix another_account
    runner runner_read_only runner_write_only runner_expired runner_ended runner_forged
    runner_another_volume runner_another_prefix
""")
RELAY_CREDENTIALS = CLIENT_TOKENS | PEER_TOKENS
READERS = names("owner read_only runner runner_read_only")
WRITERS = names("owner write_only runner runner_write_only")

RPCS = {
    "PUT_SHARD": WRITERS,
    "GET_SHARD": READERS | {"peer"},
    "DELETE_SHARD": {"owner"},
    "GET_PLACEMENT": READERS | LISTED_PEERS,
    "PUT_PLACEMENT": WRITERS,
    "REPLICATE_PLACEMENT": {"peer"},
    "PEER_RELAY_PUSH_SHARD": {"peer"},
    "PEER_PLACEMENT_UPDATE": {"peer"},
    "SYNC_PEERS": LISTED_PEERS,
    "INVENTORY": LISTED_PEERS,
    "LIST_POINTERS": {"owner"},
    "LIST_FORK_POINTERS": {"owner"},
    "PING": CLIENT_TOKENS,
    "RELAY_HANDSHAKE": CLIENT_TOKENS,
    "WAKE": CLIENT_TOKENS,
}
RPCS_OF_A_PUBLIC_VOLUME = RPCS | {name: RPCS[name] | {"none"} for name in ("GET_SHARD", "GET_PLACEMENT")}

# The ledger. `unchallenged` is the owner in the wrong mode: with a nonce of its own where a challenge is due.
# `runner` holds the job whose token a path names. The `*_token` kinds offer a relay's credential as the envelope.

OWNER = names("owner unchallenged")
MEMBERS = OWNER | names("another_account runner")
UNSIGNED = names("none server wrong_server")
LEDGER_CREDENTIALS = (
    MEMBERS
    | UNSIGNED
    | names("expired stale revoked forged another_volume another_ledger no_account")
    | names("owner_token runner_token peer_token")
)
OPEN = MEMBERS | UNSIGNED
"""An envelope is not needed, but one that is sent must be good."""

VOLUME_READERS = MEMBERS | {"anyone_if_public"}

ROUTES = {
    "GET /ras/info": LEDGER_CREDENTIALS,
    "POST /transactions": OWNER,
    "POST /transactions/batch": OWNER,
    "GET /replica/files": {"server"},
    "GET /replica/checkpoint": {"server"},
    "GET /replica/state": {"server"},
    "GET /servers": OPEN,
    "GET /basefees": OPEN,
    "GET /beacon": OPEN,
    "GET /ras/relays": OPEN,
    "GET /cbss/proxies": OPEN,
    "GET /events/{number}": MEMBERS,
    "POST /ras/authority": MEMBERS,
    "POST /ras/challenge": MEMBERS,
    "POST /ras/auth/revoke": MEMBERS - {"unchallenged"},
    "GET /ras/auth/me": MEMBERS,
    "GET /ras/accounts/balance": MEMBERS,
    "GET /ras/accounts/{address}": MEMBERS,
    "POST /ras/survey": MEMBERS,
    "POST /ras/fork-survey": MEMBERS,
    "GET /ras/relays/{node}/duties": MEMBERS,
    "POST /ras/volumes": {"owner"},
    "GET /ras/volumes": MEMBERS,
    "GET /ras/volumes/{name}/open": MEMBERS,
    "GET /ras/volumes/{volume}": VOLUME_READERS,
    "GET /ras/volumes/{volume}/tip": VOLUME_READERS,
    "GET /ras/volumes/{volume}/commits/{number}": VOLUME_READERS,
    "GET /ras/volumes/{volume}/commit-ids/{id}": VOLUME_READERS,
    "GET /ras/volumes/{volume}/roots/{digits}": VOLUME_READERS,
    "GET /ras/volumes/{volume}/log/{number}": VOLUME_READERS,
    "GET /ras/volumes/{volume}/objects/{object}": VOLUME_READERS,
    "GET /ras/volumes/{volume}/kept-commits": VOLUME_READERS,
    "GET /ras/volumes/{volume}/snapshots": VOLUME_READERS,
    "GET /ras/volumes/{volume}/runner-commits/{number}": VOLUME_READERS,
    "GET /ras/volumes/{volume}/left-out": VOLUME_READERS,
    "GET /ras/volumes/{volume}/changes/{id}": VOLUME_READERS,
    "POST /ras/recovery": {"owner"},
    "POST /ras/volumes/{volume}/recovery": OWNER,
    "POST /ras/fork-recovery": {"owner"},
    "POST /ras/volumes/{volume}/origin-objects": OWNER,
    "POST /ras/volumes/{volume}/commits": OWNER,
    "POST /ras/volumes/{volume}/commits-onto": OWNER,
    "POST /ras/volumes/{volume}/review": OWNER,
    "POST /ras/volumes/{volume}/snapshots": OWNER,
    "POST /ras/volumes/{volume}/snapshots/{name}/delete": {"owner"},
    "GET /ras/volumes/{volume}/forks": VOLUME_READERS,
    "POST /ras/volumes/{volume}/forks": OWNER,
    "POST /ras/volumes/{volume}/merge-fork": OWNER,
    "POST /ras/volumes/{volume}/delete-fork": {"owner"},
    "POST /ras/volumes/{volume}/delete": {"owner"},
    "POST /ras/volumes/{volume}/undelete": {"owner"},
    "GET /ras/tokens/{token}": MEMBERS,
    "POST /ras/tokens/{token}/commits": {"runner"},
    "POST /ras/tokens/{token}/changes": {"runner"},
    "GET /runners": MEMBERS,
    "GET /runners/{address}": MEMBERS,
    "GET /actors/{address}": MEMBERS,
    "GET /entitlements/{address}": MEMBERS,
    "GET /jobs/assigned": MEMBERS,
    "GET /jobs/before/{number}": MEMBERS,
    "GET /jobs/id/{digits}": MEMBERS,
    "POST /cbss/duties": MEMBERS,
    "POST /cbss/standing": MEMBERS,
    "GET /cbss/keys": MEMBERS,
    "GET /cbss/keys/{scope}": MEMBERS,
    "GET /cbss/ceremonies/{scope}": MEMBERS,
    "GET /cbss/secrets": MEMBERS,
    "GET /cbss/secrets/{key}": MEMBERS,
    "GET /cbss/secrets/{key}/versions": MEMBERS,
    "GET /cbss/releases/{number}": MEMBERS,
    "GET /cbss/challenges/{release}/{proxy}": MEMBERS,
}

TOKEN_OF_ROUTE = {
    "POST /ras/tokens/{token}/commits": "runner",
    "POST /ras/tokens/{token}/changes": "runner_write_only",
}
"""With any other of the runner's tokens in the path, nobody is admitted."""

ABOUT_THE_CALLER = ("GET /ras/auth/me", "GET /ras/volumes", "GET /ras/volumes/{name}/open", "GET /jobs/before/{number}")
"""Another member is admitted, and hears nothing of the owner."""

# Local sockets, each with the module that opens it. The last kind of caller finds the socket's mode loosened.

SOCKETS = {
    "agent": "appliance/home/key_agent.py",
    "cluster": "appliance/cluster/embedded/daemon.py",
    "mount": "mount/daemon.py",
    "runner": "appliance/cluster/servers/runner.py",
}
SOCKET_ANSWERS = {
    "same_user": "answered",
    "another_user": "Permission denied",
    "another_user_past_the_mode": "this socket serves only the user who started it",
}
