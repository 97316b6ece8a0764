import uuid
from contextlib import ExitStack, closing

import pytest

from ledger.log.etcd import EtcdLog
from tests.support.etcd import Etcd


@pytest.fixture(scope="module")
def etcd(tmp_path_factory):
    """One member, shared by the tests that do it no harm."""
    with Etcd(tmp_path_factory.mktemp("etcd")) as running:
        yield running


@pytest.fixture
def name():
    return uuid.uuid4().hex


@pytest.fixture
def connect(name):
    """Opens one more server's view of this test's log."""
    with ExitStack() as stack:
        yield lambda settings: stack.enter_context(closing(EtcdLog(settings, name)))
