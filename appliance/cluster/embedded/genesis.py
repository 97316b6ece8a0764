"""Making the embedded cluster's ledger, and the operator's account that admits everyone else."""

from appliance.cluster.embedded.plan import Plan
from appliance.cluster.servers import ledger
from appliance.cluster.settings.genesis_file import read_parameters
from cbfs.crypto.wallet import Wallet
from cbfs.errors import NotFoundError
from cbfs.home.layout import Home
from cbfs.text import printable
from ledger.node import GENESIS_FILE

_FREE_OF_CHARGE = {"volume_creation_fee": 0, "release_fee_per_receipt": 0}


def ensure_ledger(home: Home, plan: Plan) -> Wallet:
    """Returns the operator's wallet."""
    if not (plan.ledger_directory / GENESIS_FILE).exists():
        if home.connection_file.exists():
            raise NotFoundError(
                f"the ledger in {printable(plan.ledger_directory)} is missing; restore it from your backup, "
                "or run `cbfs recover`"
            )
        file = home.parameters_file if home.parameters_file.exists() else None
        parameters = read_parameters(file, _FREE_OF_CHARGE, may_be_empty=True)
        ledger.create(plan.ledger_directory, plan.directory / ledger.OPERATOR_FILE, "embedded", parameters)
    return operator_wallet(plan)


def has_operator_key(plan: Plan) -> bool:
    """A home keeps the key when its embedded cluster is retired."""
    return (plan.directory / ledger.OPERATOR_FILE).exists()


def operator_wallet(plan: Plan) -> Wallet:
    """The governor's wallet, which admits members, approves proxies and says which attestors to trust."""
    return ledger.OPERATOR_KEY.load((plan.directory / ledger.OPERATOR_FILE).read_bytes())
