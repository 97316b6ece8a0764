import fcntl
import os
import shlex
import signal
import subprocess
import sys
import termios
from types import SimpleNamespace

import pytest

from tests.support.waiting import wait_until


@pytest.fixture
def terminal(start, read_until):
    master, pty = os.openpty()
    termios.tcsetwinsize(master, (30, 100))
    modes = termios.tcgetattr(pty)

    def run(words, **options):
        streams = {"stdin": pty, "stdout": pty, "stderr": pty}
        return start(words, preexec_fn=lambda: fcntl.ioctl(pty, termios.TIOCSCTTY, 0), **streams | options)

    yield SimpleNamespace(
        run=run,
        type=lambda keys: os.write(master, keys),
        read_until=lambda wanted: read_until(master, wanted),
        resize=lambda *size: termios.tcsetwinsize(master, size),
        is_as_it_was=lambda: termios.tcgetattr(pty) == modes,
    )
    os.close(master)
    os.close(pty)


def test_the_command_has_a_masked_terminal_of_its_own(terminal, runner):
    script = 'test -t 0 -a -t 1 -a -t 2 && echo "$PEM" >/dev/tty; printf "Name: "; read a; echo "got $a"; exit 4'
    process = terminal.run(runner("sh", "-c", script))
    assert terminal.read_until(b"Name: ") == b"${PEM}\r\nName: "
    assert not terminal.is_as_it_was()
    terminal.type(b"me\r")
    assert terminal.read_until(b"got me\r\n") == b"me\r\ngot me\r\n"
    assert process.wait() == 4
    assert terminal.is_as_it_was()


def test_the_window_size_is_followed(terminal, runner):
    terminal.run(runner("sh", "-c", "trap 'stty size' WINCH; stty size; while :; do sleep 0.02; done"))
    terminal.read_until(b"30 100\r\n")
    terminal.resize(40, 120)
    terminal.read_until(b"40 120\r\n")


@pytest.mark.parametrize(
    ("masked", "options"),
    [(True, {}), (True, {"stdin": subprocess.PIPE}), (True, {"stdout": subprocess.PIPE}), (False, {})],
)
def test_ctrl_c_reaches_the_command_once(terminal, runner, masked, options):
    script = """
import os, signal
numbers = [signal.SIGINT, signal.SIGTERM]
signal.pthread_sigmask(signal.SIG_BLOCK, numbers)
os.write(2, b"ready %d." % os.isatty(2))
while True:
    os.write(2, b"<%d>" % signal.sigwait(numbers))
"""
    process = terminal.run(runner(sys.executable, "-c", script, masked=masked), **options)
    terminal.read_until(b"ready 1.")
    terminal.type(b"\x03")
    terminal.read_until(b"<2>")
    process.terminate()
    assert b"<2>" not in terminal.read_until(b"<15>")


def test_sigterm_puts_the_terminal_back(terminal, runner):
    process = terminal.run(runner("sh", "-c", "echo ready; sleep 60"))
    terminal.read_until(b"ready")
    process.terminate()
    assert process.wait() == 128 + signal.SIGTERM
    assert terminal.is_as_it_was()


def test_piped_input_is_untouched_and_the_keyboard_still_works(terminal, runner):
    process = terminal.run(runner("sh", "-c", "od -An -tx1; read a </dev/tty; echo got $a"), stdin=subprocess.PIPE)
    process.stdin.write(b"\x03\r\x04")
    process.stdin.close()
    terminal.read_until(b"03 0d 04")
    terminal.type(b"me\r")
    terminal.read_until(b"got me")
    assert process.wait() == 0


@pytest.mark.parametrize("feeder", ["", "true | "])
def test_ctrl_z_returns_to_the_shell_and_fg_resumes(terminal, runner, feeder):
    command = shlex.join(runner("sh", "-c", "echo ready; read a </dev/tty; echo got $a; exit 5"))
    shell = terminal.run(["bash", "-mc", f"{feeder}{command}; echo paused; read a; fg >/dev/null"])
    terminal.read_until(b"ready")
    terminal.type(b"\x1a")
    terminal.read_until(b"paused")
    assert terminal.is_as_it_was()
    terminal.type(b"\r")
    wait_until(lambda: not terminal.is_as_it_was())
    terminal.type(b"me\r")
    terminal.read_until(b"got me")
    assert shell.wait() == 5


def test_a_background_job_leaves_the_terminal_alone_until_fg(terminal, runner):
    command = shlex.join(runner("sh", "-c", "echo ready; read a; echo got $a"))
    shell = terminal.run(["bash", "-mc", f"{command} & read a; fg >/dev/null"])
    terminal.read_until(b"ready")
    assert terminal.is_as_it_was()
    terminal.type(b"\r")
    wait_until(lambda: not terminal.is_as_it_was())
    terminal.type(b"me\r")
    terminal.read_until(b"got me")
    assert shell.wait() == 0
