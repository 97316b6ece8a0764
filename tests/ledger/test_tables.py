import sys
from itertools import permutations

from cbfs.database import Table
from ledger import machine


def test_no_table_lies_inside_another():
    """A scan of the outer one would read the inner one's rows as its own."""
    modules = [module for name, module in sys.modules.items() if name.startswith(f"{machine.__package__}.")]
    tables = {each for module in modules for each in vars(module).values() if isinstance(each, Table)}
    assert len(tables) > 50
    assert [(a._prefix, b._prefix) for a, b in permutations(tables, 2) if b._prefix.startswith(a._prefix)] == []
