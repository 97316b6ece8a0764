"""The set-up scripts, on a pretend machine whose PATH holds no real installer and no real Python."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
REAL_TOOLS = ["cat", "cksum", "cp", "cut", "env", "flock", "ls", "mkdir", "paste", "readlink", "rm", "sort"]
SYSTEM_TOOLS = ["fusermount3", "gcc", "getfattr", "git", "make", "pkg-config", "rsync", "sqlite3"]
SYSTEM_TOOLS += ["bwrap", "etcd", "ip", "systemd-analyze"]

# Like the real installers, these two write to standard output and swallow standard input.
PYTHON = """
case $* in
    *"-m venv"*) echo venv >>"$MACHINE/log"; mkdir -p .venv/bin; cp "$0" .venv/bin/python ;;
    *"-m pip"*)
        echo "pip $*" >>"$MACHINE/log"; echo noise; cat >/dev/null
        cp "$MACHINE/command" .venv/bin/cbfs; cp "$MACHINE/command" .venv/bin/pytest
        eval "${DURING_PIP:-}" ;;
    *realpath*) echo "$0" ;;
    *version_info*) echo 3.12 ;;
    *sysconfig*) echo "$MACHINE" ;;
esac
"""
APT_GET = """
echo "apt-get $*" >>"$MACHINE/log"; echo noise; cat >/dev/null
[ "$1" != install ] || cp "$MACHINE"/available/* "$MACHINE/bin"
"""


class Machine:
    def __init__(self, directory):
        self.directory = directory
        self.checkout = directory / "my checkout"
        shutil.copytree(ROOT / "scripts", self.checkout / "scripts")
        for name in ("pyproject.toml", "requirements.txt", "requirements-dev.txt"):
            shutil.copy(ROOT / name, self.checkout)
        (directory / "bin").mkdir()
        (directory / "available").mkdir()
        (directory / "Python.h").touch()
        (directory / "log").touch()
        for name in REAL_TOOLS:
            (directory / "bin" / name).symlink_to(shutil.which(name))
        for name in [*SYSTEM_TOOLS, "dpkg"]:
            self.program(f"bin/{name}", "")
        self.program("bin/id", "echo 0")
        self.program("bin/python3", PYTHON)
        self.program("bin/apt-get", APT_GET)
        self.program("command", 'printf "[%s]" "$PWD" "$@"; cat; exit "${STATUS:-0}"')

    def program(self, name, body):
        (self.directory / name).write_text(f"#!/bin/sh\n{body}\n")
        (self.directory / name).chmod(0o755)

    def uninstall(self, *names):
        for name in names:
            (self.directory / "bin" / name).rename(self.directory / "available" / name)

    def start(self, script="cbfs", *arguments, **variables):
        return subprocess.Popen(
            [self.checkout / "scripts" / script, *arguments],
            cwd=self.directory,
            env={"PATH": str(self.directory / "bin"), "MACHINE": str(self.directory), **variables},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )

    def run(self, script="cbfs", *arguments, stdin="", status=0, **variables):
        with self.start(script, *arguments, **variables) as process:
            output, messages = process.communicate(stdin)
        assert process.returncode == status, messages
        return output, messages

    def log(self):
        return (self.directory / "log").read_text()

    def builds(self):
        return self.log().splitlines().count("venv")


@pytest.fixture
def machine(tmp_path):
    return Machine(tmp_path)


def test_the_command_gets_its_arguments_directory_streams_and_status_through_a_link(machine):
    machine.uninstall("gcc")
    link = machine.directory / "link"
    link.symlink_to("my checkout/scripts/cbfs")
    output, messages = machine.run(link, "a b", "", stdin="input", status=7, STATUS="7")
    assert output == f"[{machine.directory}][a b][]input"
    assert "installing" in messages


def test_a_later_run_is_silent_and_starts_no_python(machine):
    machine.run()
    for name in ("bin/python3", "my checkout/.venv/bin/python"):
        machine.program(name, "echo started >&2")
    os.utime(machine.checkout / "pyproject.toml", (0, 0))
    assert machine.run()[1] == ""


@pytest.mark.parametrize("name", ["pyproject.toml", "requirements.txt"])
def test_a_changed_input_rebuilds_the_environment(machine, name):
    machine.run()
    with (machine.checkout / name).open("a") as file:
        file.write("# changed\n")
    machine.run()
    assert machine.builds() == 2


def test_a_moved_checkout_or_a_vanished_python_rebuilds_the_environment(machine):
    machine.run()
    machine.checkout = machine.checkout.rename(machine.directory / "moved")
    machine.run()
    (machine.checkout / ".venv/bin/python").unlink()
    machine.run()
    assert machine.builds() == 3


@pytest.mark.parametrize(("ending", "status"), [("exit 1", 1), ("kill -KILL $PPID", 137)])
def test_an_install_that_did_not_finish_is_done_again(machine, ending, status):
    assert machine.run(status=status, DURING_PIP=ending)[0] == ""
    machine.run()
    assert machine.builds() == 2


def test_two_runs_at_once_install_once(machine):
    gate = machine.directory / "gate"
    os.mkfifo(gate)
    wait_at_gate = 'if [ -p "$MACHINE/gate" ]; then cat "$MACHINE/gate"; rm "$MACHINE/gate"; fi'
    first = machine.start(DURING_PIP=wait_at_gate)
    with gate.open("w"):
        second = machine.start()
        assert "waiting" in second.stderr.readline()
    for process in (first, second):
        process.communicate()
        assert process.returncode == 0
    assert machine.builds() == 1


def test_only_missing_packages_are_installed_and_for_the_python_in_use(machine):
    machine.uninstall("fusermount3", "rsync")
    (machine.directory / "Python.h").unlink()
    machine.program("bin/apt-get", APT_GET + '[ "$1" != install ] || : >"$MACHINE/Python.h"')
    machine.run()
    [install] = [line for line in machine.log().splitlines() if line.startswith("apt-get install")]
    assert install.endswith("=300 fuse3 python3.12-dev")


def test_an_ordinary_user_needs_sudo_or_is_told_what_to_ask_for(machine):
    machine.uninstall("fusermount3")
    machine.program("bin/id", "echo 1000")
    assert "apt-get install fuse3" in machine.run(status=1)[1]
    machine.program("bin/sudo", 'echo "sudo $*" >>"$MACHINE/log"; [ "$1" = true ] || exec "$@"')
    machine.run()
    assert "sudo env DEBIAN_FRONTEND=noninteractive apt-get install" in machine.log()


def test_without_apt_the_packages_are_named_and_having_them_is_enough(machine):
    machine.uninstall("apt-get", "pkg-config")
    messages = machine.run(status=1)[1]
    for command in ("dnf install fuse3-devel pkgconf-pkg-config", "pacman -S fuse3", "apk add fuse3-dev"):
        assert command in messages
    assert machine.log() == ""
    machine.program("bin/pkg-config", "")
    machine.run()


def test_an_old_python_is_named_and_a_newer_one_beside_it_is_used(machine):
    machine.program("bin/python3", '[ "$1" = --version ] && echo Python 3.10.4')
    assert "3.11 or newer is needed, and python3 is Python 3.10.4" in machine.run(status=1)[1]
    machine.program("bin/python3.12", PYTHON)
    machine.run()


def test_the_distributions_python_is_preferred_while_it_is_whole(machine):
    (machine.directory / "shims").mkdir()
    machine.program("shims/python3", PYTHON)
    path = f"{machine.directory}/shims:{machine.directory}/bin"
    assert "bin/python3" in machine.run(PATH=path)[1]
    shutil.rmtree(machine.checkout / ".venv")
    machine.program("bin/python3", f"case $* in *ensurepip*) exit 1 ;; esac{PYTHON}")
    assert "shims/python3" in machine.run(PATH=path)[1]


def test_a_python_too_new_for_the_wheels_is_the_last_choice_and_is_warned_of(machine):
    machine.program("bin/python3", f'[ "$1" != --version ] || echo Python 3.14.0{PYTHON}')
    assert "no wheel for Python 3.14.0" in machine.run()[1]
    shutil.rmtree(machine.checkout / ".venv")
    machine.program("bin/python3.13", PYTHON)
    messages = machine.run()[1]
    assert "bin/python3.13" in messages
    assert "no wheel" not in messages


def test_the_test_script_adds_its_tools_to_the_environment_in_place(machine):
    machine.run()
    machine.uninstall("rsync")
    assert machine.run("test", "-k", "a or b")[0] == f"[{machine.checkout}][-n][3][--dist][worksteal][-k][a or b]"
    assert "rsync" in machine.log()
    assert "--requirement requirements-dev.txt" in machine.log()
    assert machine.run("test")[1] == machine.run()[1] == ""
    assert machine.builds() == 1


@pytest.mark.parametrize("missing", ["etcd", "rsync"])
def test_only_an_etcd_that_was_installed_for_the_tests_is_turned_off(machine, missing):
    machine.uninstall(missing)
    machine.program("bin/systemctl", 'echo "systemctl $*" >>"$MACHINE/log"')
    machine.run("test")
    assert ("stop etcd.service" in machine.log()) == (missing == "etcd")


def test_half_installed_test_tools_are_redone_and_do_not_hold_up_the_command(machine):
    machine.run()
    machine.run("test", status=1, DURING_PIP="exit 1")
    assert machine.run()[1] == ""
    machine.run("test")
    assert machine.builds() == 2
