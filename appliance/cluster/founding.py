"""Making the embedded cluster's ledger, and the operator's account that admits everyone else."""

import secrets
import tomllib

from appliance.cluster.plan import Plan
from appliance.home import Home
from cbfs.auth.delegation import Network
from cbfs.chain.parameters import Parameters
from cbfs.codec import Format
from cbfs.crypto.wallet import Wallet
from cbfs.durable import make_directory, replace_file
from cbfs.errors import InvalidError, NotFoundError
from cbfs.text import printable
from ledger.genesis import Genesis
from ledger.node import GENESIS_FILE

_SUPPLY = 10**18
_FREE_OF_CHARGE = {"volume_creation_fee": 0, "release_fee_per_receipt": 0}
_OPERATOR_FILE = "operator.key"
_OPERATOR_KEY = Format[Wallet](Wallet)


def found(home: Home, plan: Plan) -> Wallet:
    """Returns the operator's wallet. The genesis is written last, so a half-made cluster is made again."""
    key_file, genesis_file = plan.directory / _OPERATOR_FILE, plan.ledger_directory / GENESIS_FILE
    if not genesis_file.exists():
        if home.connection_file.exists():
            raise NotFoundError(
                f"the ledger in {printable(plan.ledger_directory)} is missing; restore it from your backup"
            )
        parameters, operator = _parameters(home), Wallet.random()
        make_directory(plan.ledger_directory)
        replace_file(key_file, _OPERATOR_KEY.dump(operator))
        Genesis(Network(secrets.randbits(48), "embedded"), parameters, {operator.address: _SUPPLY}).save(genesis_file)
    return operator_wallet(plan)


def operator_wallet(plan: Plan) -> Wallet:
    """The governor's. It admits members, vouches for proxies and says which attestors to trust."""
    try:
        return _OPERATOR_KEY.load((plan.directory / _OPERATOR_FILE).read_bytes())
    except FileNotFoundError:
        raise NotFoundError("the governor's key is not here; run this where the cluster was founded") from None


def _parameters(home: Home) -> Parameters:
    path = home.parameters_file
    try:
        return Parameters.from_mapping(
            _FREE_OF_CHARGE | (tomllib.loads(path.read_text("utf-8-sig")) if path.exists() else {})
        )
    except (ValueError, InvalidError) as error:
        raise InvalidError(f"{printable(path)}: {error}") from None
