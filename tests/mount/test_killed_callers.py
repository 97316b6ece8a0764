"""The kernel withdraws the request of a caller that is killed, even after it has said that there is one to read."""

import sys
import time

from appliance.mounts import registry
from tests.support.machine import run

# Another call would end a stall, so after each kill the mount is asked something through its control socket.
KILLER = """
import os, signal, sys, time
from pathlib import Path
from cbfs.local.daemon import Daemon

mount, control = sys.argv[1:]
for number in range(1500):
    started, starting = os.pipe()
    if not (pid := os.fork()):
        os.write(starting, b"!")
        while True:
            os.statvfs(mount)
    os.read(started, 1)
    time.sleep(number % 10 * 30e-6)
    os.kill(pid, signal.SIGKILL)
    os.waitpid(pid, 0)
    os.close(started), os.close(starting)
    Daemon("the mount", Path(control)).call("quota", 10)
    if number == 1490:
        with open(f"{mount}/closed", "w") as file:
            file.write("kept")
"""


def test_callers_killed_in_mid_call_never_stall_the_mount(cbfs, volume):
    mount = cbfs.mount("--sync-interval", "1h", volume=volume)
    control = registry.holding(cbfs.home, mount.path).settings().control_socket
    run([sys.executable, "-c", KILLER, mount, control], env=cbfs.environment)
    time.sleep(1)  # The promise itself.
    mount.kill()
    mount.attach()
    assert (mount / "closed").read_text() == "kept"
