import re
import sys

import pytest

from tests.support import forking
from tests.support.machine import ROOT, run


@pytest.mark.timeout(450)
def test_the_swarm_example_shows_what_it_says(new_machine):
    environment = new_machine().environment | forking.IN_ANOTHER_PROGRAM
    output = run([sys.executable, ROOT / "examples/swarm.py"], env=environment, timeout=400).stdout.decode()
    for number in range(1, 9):
        assert f"agents/{number} counted {number}000, and its copy of the key is stored as ${{API_KEY}}" in output
    for expected in (
        r"another's prefix: the prefix overlaps one that job \w{12}",
        r"a way out of its folder: .*cannot create",
        r"too much: job \w{12} has failed: it met its quota of 1.0 MiB",
        r"another key: DEPLOY_KEY is not in the manifest",
        r"agents/2 still says 2000",
        r"got the real key: True. The job's result is: you sent Bearer \$\{API_KEY\}",
        r"completed\n +Attempt 1 +(0x\w+) timed_out; draw verified\n +Attempt 2 +(?!\1)0x\w+ agreed; draw verified",
        r"Of \d{3,} files .*, 0 hold the key",
    ):
        assert re.search(expected, output), output
