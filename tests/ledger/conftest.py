import pytest

from tests.support.ledger import Bench


@pytest.fixture
def bench(tmp_path):
    with Bench(tmp_path, max_volumes_per_account=3, max_volume_size=1000, max_objects_per_volume=5) as opened:
        yield opened
