import os
import resource
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from cbfs.errors import InvalidError
from cbfs_runner.command.foreground import run_child
from tests.support.waiting import wait_until

either_way = pytest.mark.parametrize("masked", [True, False])


def is_running(process_id):
    try:
        return Path(f"/proc/{process_id}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except (FileNotFoundError, ProcessLookupError):
        return False


def test_streams_are_masked_and_stay_apart(start, runner):
    script = 'cat; echo "out $K ${CBFS_PASSPHRASE-unset}"; echo "err $PEM" >&2; exit 3'
    process = start(runner("sh", "-c", script), env=os.environ | {"CBFS_PASSPHRASE": "hunter2"})
    assert process.communicate(b"\0\r\n") == (b"\0\r\nout ${K} unset\n", b"err ${PEM}\n")
    assert process.returncode == 3


def test_streams_into_one_pipe_keep_their_order(start, runner):
    process = start(runner("sh", "-c", "for n in $(seq 200); do echo a; echo b >&2; done"), stderr=subprocess.STDOUT)
    assert process.communicate()[0] == b"a\nb\n" * 200


def test_a_large_output_arrives_whole(start, runner):
    output = start(runner("sh", "-c", 'yes "a $K" | head -n 100000')).communicate()[0]
    assert output == b"a ${K}\n" * 100_000


def test_with_nothing_to_mask_the_descriptors_are_inherited(start, runner):
    process = start(runner("sh", "-c", "echo $K; readlink /proc/self/fd/1", masked=False))
    pipe = os.readlink(f"/proc/self/fd/{process.stdout.fileno()}")
    assert process.communicate()[0].decode().split() == ["sk-abcdef123", pipe]


def test_a_prompt_shows_at_once_and_a_split_secret_is_masked(start, runner, read_until):
    process = start(runner("sh", "-c", "printf yes; read a; printf ' sk-abc'; read b; echo def123"))
    assert read_until(process.stdout, b"yes") == b"yes"
    process.stdin.write(b"\n")
    assert read_until(process.stdout, b" ") == b" "
    assert process.communicate(b"\n")[0] == b"${K}\n"


@pytest.mark.parametrize(("command", "status"), [("no-such-command", 127), ("./runner.py", 126)])
def test_a_command_that_cannot_start_is_named(start, runner, command, status):
    process = start(runner(command))
    (line,) = process.communicate()[1].decode().splitlines()
    assert (process.returncode, line.startswith(f"cbfs: {command}: ")) == (status, True)


def test_a_nul_is_refused_by_name():
    with pytest.raises(InvalidError, match="KEY holds a NUL") as caught:
        run_child(["true"], {"KEY": b"hunter2\0"}, masked={})
    assert "hunter2" not in str(caught.value)


def test_signals_reach_the_command_and_its_status_comes_back(start, runner, read_until):
    numbers = [signal.SIGUSR1, signal.SIGUSR2, signal.SIGHUP, signal.SIGINT, signal.SIGQUIT, signal.SIGTERM]
    script = f"""
import signal
numbers = {list(map(int, numbers))}
signal.pthread_sigmask(signal.SIG_BLOCK, numbers)
print("ready", flush=True)
for _ in numbers:
    print(int(signal.sigwait(numbers)), flush=True)
exit(7)
"""
    process = start(runner(sys.executable, "-c", script))
    read_until(process.stdout, b"ready\n")
    for number in numbers:
        process.send_signal(number)
        assert int(read_until(process.stdout, b"\n")) == number
    assert process.wait() == 7


@either_way
@pytest.mark.parametrize(("number", "status"), [(signal.SIGTERM, 143), (signal.SIGKILL, -9)])
def test_no_orphan_is_left(start, runner, read_until, masked, number, status):
    script = "sleep 60 & first=$!; setsid sleep 60 & echo $$ $first $!; wait"
    process = start(runner("sh", "-c", script, masked=masked))
    family = read_until(process.stdout, b"\n").decode().split()
    assert all(map(is_running, family))
    process.send_signal(number)
    assert process.wait() == status
    wait_until(lambda: not any(map(is_running, family)), patience=0 if number == signal.SIGTERM else 30)


def test_a_server_left_behind_neither_holds_us_nor_is_ended(start, runner):
    process = start(runner("sh", "-c", "sleep 60 & echo $!"))
    server = int(process.communicate(timeout=30)[0])
    assert is_running(server)
    os.kill(server, signal.SIGKILL)


@either_way
def test_the_commands_end_hangs_up_on_nobody_in_the_callers_group(start, runner, masked):
    script = """
        sleep 60 & kill -STOP $!
        until grep -q stopped /proc/$!/status; do :; done
        "$@"
        kill -TERM $!; kill -CONT $!; wait $!
    """
    until_the_reaper_has_left = 'until [ "$(cut -d" " -f5 /proc/$PPID/stat)" = $PPID ]; do :; done'
    caller = start(["sh", "-c", script, "sh", *runner("sh", "-c", until_the_reaper_has_left, masked=masked)])
    assert caller.wait(30) == 128 + signal.SIGTERM


def test_a_closed_output_ends_the_command(start, runner, read_until):
    process = start(runner("yes"))
    read_until(process.stdout, b"y\n")
    process.stdout.close()
    assert (process.wait(), process.stderr.read()) == (128 + signal.SIGPIPE, b"")


def test_lost_output_is_a_failure(start, runner):
    with open("/dev/full", "wb") as full:
        process = start(runner("echo", "a"), stdout=full)
    assert b"No space left" in process.communicate()[1]
    assert process.returncode == 1


def test_an_ignored_signal_stays_ignored(start, runner):
    process = start(["nohup", *runner("sh", "-c", "kill -HUP $$; echo alive")])
    assert process.communicate()[0] == b"alive\n"


def test_only_the_command_may_dump_core(start, runner, read_until):
    if resource.getrlimit(resource.RLIMIT_CORE)[1] == 0:
        pytest.skip("core dumps are forbidden already")
    process = start(["sh", "-c", 'ulimit -Sc 1; exec "$@"', "sh", *runner("sh", "-c", "ulimit -c; read a")])
    assert read_until(process.stdout, b"\n") == b"1\n"
    assert resource.prlimit(process.pid, resource.RLIMIT_CORE)[0] == 0
