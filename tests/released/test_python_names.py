import pickle
import sys
from importlib import import_module

import pytest

from cbfs.moved import MOVED
from tests.released import facts, python_names
from tests.support.machine import ROOT, run


@facts.for_each_release
def test_every_released_name_imports_and_takes_the_same_calls(release):
    path = release / "python.txt"
    facts.assert_kept(path, python_names.describe(facts.read(path)))


def test_an_old_path_gives_the_moved_module_itself_and_leaves_it_as_it_was():
    for old, new in MOVED.items():
        module = import_module(new)
        spec, (package, _, name) = module.__spec__, old.rpartition(".")
        scope = {}
        exec(f"import {old}\nfrom {package} import {name} as imported\nreached = {old}", scope)
        assert scope["imported"] is scope["reached"] is module
        assert module.__spec__ is spec
        assert (module.__name__, spec.name) == (new, new)


@pytest.mark.parametrize("package", sorted({old.partition(".")[0] for old in MOVED}))
def test_an_old_path_is_found_by_the_first_import_of_a_program(package):
    old = next(old for old in MOVED if old.startswith(f"{package}."))
    run([sys.executable, "-c", f"from importlib.util import find_spec; exit(find_spec({old!r}) is None)"], cwd=ROOT)


def test_a_pickle_that_names_an_old_path_loads():
    policy = pickle.loads(b"ccbss_agent.chain.secrets\nPolicy\n(NI01\ntR.")
    assert policy.tee_required
    assert pickle.loads(pickle.dumps(policy)) == policy


def test_a_path_that_was_never_offered_is_not_made_up():
    for name in ("appliance.jobs.absent", "appliance.absent"):
        with pytest.raises(ModuleNotFoundError, match=name):
            import_module(name)
