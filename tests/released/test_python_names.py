import pytest

from tests.released import facts, python_names


@pytest.mark.parametrize("path", facts.recordings("python"), ids=lambda path: path.parent.name)
def test_every_released_name_imports_and_takes_the_same_calls(path):
    facts.assert_kept(path, python_names.describe(facts.read(path)))
