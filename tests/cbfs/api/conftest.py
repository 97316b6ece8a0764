import itertools

import pytest

from cbfs import connect

_serials = itertools.count()


@pytest.fixture(scope="session")
def machine(request):
    return request.getfixturevalue("_shared_machine")


@pytest.fixture(scope="session")
def home(machine):
    return machine.home.path


@pytest.fixture(scope="module")
def client(home):
    with connect(home) as connected:
        yield connected


@pytest.fixture
def name():
    return f"library-{next(_serials)}"


@pytest.fixture
def volume(client, name):
    yield client.create(name)
    client.delete(name)
