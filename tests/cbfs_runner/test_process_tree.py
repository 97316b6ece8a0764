import os
import subprocess
import sys
from signal import SIGKILL, SIGTERM

from cbfs_runner.process_tree import GRACE, Escalation, ProcessTree

# One child leaves the process group, and the other the session.
PARENT = """
import os, signal
for leave in os.setpgrp, os.setsid:
    if not os.fork():
        leave()
        os.write(1, b"%d\\n" % os.getpid())
        break
signal.pause()
"""


def test_sigterm_is_due_once_and_sigkill_from_then_on():
    now, seen = 0, []
    escalation = Escalation(lambda: now)
    assert escalation.due() is None
    for now in (0, 4, 5, 5, 5 + GRACE, 6 + 2 * GRACE):  # noqa: B007
        escalation.terminate_in(5)
        seen.append((escalation.due(), escalation.has_failed()))
    assert seen == [(None, False), (None, False), (SIGTERM, False), (None, False), (SIGKILL, False), (SIGKILL, True)]


def test_a_process_that_was_signalled_already_gets_no_sigterm():
    escalation = Escalation(lambda: 0)
    escalation.kill_in(GRACE)
    escalation.terminate_in(0)
    assert escalation.due() is None


async def test_killing_a_tree_reaches_other_groups_and_sessions(monkeypatch):
    def kill_group_and_wait(leader, number, kill_group=os.killpg):
        kill_group(leader, number)
        os.waitid(os.P_PID, leader, os.WEXITED | os.WNOWAIT)

    # The worst case: the children have lost their parent by the time the group has been killed.
    monkeypatch.setattr(os, "killpg", kill_group_and_wait)
    with subprocess.Popen([sys.executable, "-ISc", PARENT], stdout=subprocess.PIPE, start_new_session=True) as parent:
        children, tree = [int(parent.stdout.readline()) for _ in range(2)], ProcessTree(parent.pid)
        try:
            assert sorted(ProcessTree(parent.pid).scan()) == sorted([parent.pid, *children])
        finally:
            await tree.kill()
        assert parent.stdout.read() == b""
    assert parent.returncode == -SIGKILL
