import importlib
import pkgutil

import cbfs.chain
import cbfs.chain.secrets
from cbfs.chain.instructions import OPCODES
from tests.fuzz import contract
from tests.fuzz.targets import ledger


def test_every_opcode_has_a_seed_that_the_rules_accept(tmp_path):
    for package in (cbfs.chain, cbfs.chain.secrets):
        for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            importlib.import_module(module.name)
    with contract.opened(ledger.instructions, tmp_path / "world") as target:
        seeds = {contract.split(seed, 3)[2]: seed for seed in target.seeds}
        accepted = {opcode for opcode, seed in seeds.items() if contract.is_accepted(target, seed)}
    missing = [kind.__name__ for kind, opcode in OPCODES.items() if opcode not in accepted]
    assert not missing, "send each of these on its own in tests/fuzz/story.py"
