import json
import os
from pathlib import Path

import pytest


def vectors(name):
    if not (directory := os.environ.get("CBFS_TEST_VECTORS")):
        pytest.skip("CBFS_TEST_VECTORS does not name the published test vectors")
    return json.loads(Path(directory, f"{name}.json").read_text())
