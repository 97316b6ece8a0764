import pytest

from tests.support.repository_merges import Pair, Repository


@pytest.fixture
def unborn(tmp_path):
    repository = Repository(tmp_path / "parent")
    repository.path.mkdir()
    repository("init", "--template=")
    return repository


@pytest.fixture
def parent(unborn):
    unborn.write("src/deep/b")
    unborn("add", "src")
    unborn.commit("a")
    return unborn


@pytest.fixture
def pair(parent):
    return Pair(parent)
