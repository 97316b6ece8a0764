import uuid
from contextlib import ExitStack, closing
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest

from ledger.log.etcd import EtcdLog
from tests.support.etcd import Etcd


@pytest.fixture(scope="module")
def etcd():
    """One member, shared by the tests that do it no harm."""
    # It can be first asked for amid a test, whose own directories go when it ends.
    with TemporaryDirectory() as directory, Etcd(Path(directory)) as running:
        yield running


@pytest.fixture
def name():
    return uuid.uuid4().hex


@pytest.fixture
def connect(name):
    """Opens one more server's view of this test's log."""
    with ExitStack() as stack:
        yield lambda settings: stack.enter_context(closing(EtcdLog(settings, name)))
