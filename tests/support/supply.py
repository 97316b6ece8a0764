"""Every place where the ledger keeps tokens. Their sum never changes."""

from ledger.rules.accounts import ACCOUNTS, BURNED
from ledger.rules.custody.membership import RELAY_ACCOUNTS
from ledger.rules.jobs.records import JOBS
from ledger.rules.jobs.runner_registry import RUNNERS
from ledger.rules.relay_registry import RELAYS
from ledger.rules.secrets.ceremonies import CEREMONIES
from ledger.rules.secrets.liveness import PENDING
from ledger.rules.secrets.proxies import PROXIES
from ledger.rules.volumes import VOLUMES

PLACES = {
    "balances": (ACCOUNTS, lambda account: account.balance),
    "reserves": (VOLUMES, lambda volume: volume.balance_reserved),
    "relay stakes": (RELAYS, lambda profile: profile.stake_amount),
    "claimable": (RELAY_ACCOUNTS, lambda account: account.claimable),
    "runner stakes": (RUNNERS, lambda runner: runner.stake),
    "escrow": (JOBS, lambda job: job.escrow),
    "proxy stakes": (PROXIES, lambda proxy: proxy.stake),
    "ceremony bonds": (CEREMONIES, lambda ceremony: ceremony.bond),
    "challenge bonds": (PENDING, lambda challenge: challenge.bond),
    "burned": (BURNED, lambda total: total),
}


def holdings(node):
    with node._state.reading() as state:
        return {name: sum(amount(row) for _, row in table.scan(state)) for name, (table, amount) in PLACES.items()}


def supply(node):
    return sum(holdings(node).values())


def assert_conserved(node):
    assert supply(node) == sum(node.genesis.balances.values()), holdings(node)
