"""Inputs that once broke the contract. Those of manifests are in `tests/cbfs/manifest`."""

import pytest

from tests.fuzz import contract, targets

REFUSED = [
    ("checkpoints", b"\0\0\0\1\xff\xff\xff\xf0k"),
    ("checkpoints", b"\xff\xff\xff\xf0\0\0\0\0k"),
    *(("local_lines", b"\1%s\n" % line) for line in (b"{", b"1", b"{}", b'{"error": []}', b'{"result": 1}')),
    ("local_lines", b"\1" + b"[" * 20_000 + b"\n"),
]


@pytest.mark.parametrize(("name", "data"), REFUSED, ids=lambda each: each if isinstance(each, str) else "")
def test_it_is_refused_in_little_memory(name, data, tmp_path):
    with contract.opened(targets.ALL[name], tmp_path / "world") as target:
        assert not contract.is_accepted(target, data)
        contract.check_memory(target, data)
