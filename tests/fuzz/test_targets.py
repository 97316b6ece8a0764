import random

import pytest

from tests.fuzz import contract, mutation, targets


@pytest.mark.parametrize("name", targets.ALL)
def test_a_parser_accepts_its_seeds_and_keeps_its_contract_when_they_are_changed(name, tmp_path):
    chance = random.Random(name)
    with contract.opened(targets.ALL[name], tmp_path / "world") as target:
        for seed in target.seeds:
            target.run(seed)
        for sketch in target.sketches:
            contract.is_accepted(target, sketch)
        for _ in range(30):
            contract.is_accepted(target, mutation.mutated(chance.choice(target.starts), chance))
        contract.check_memory(target, mutation.stretched(chance.choice(target.seeds), chance, 4096))


def test_the_contract_catches_a_foreign_error_and_a_greedy_parser():
    with pytest.raises(IndexError):
        contract.check_memory(contract.Target([], lambda data: data[0]), b"")
    with pytest.raises(AssertionError, match="3 bytes of input took"):
        contract.check_memory(contract.Target([], lambda data: bytes(int.from_bytes(data))), b"\xff" * 3)
