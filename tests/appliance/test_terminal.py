"""The command as someone at a terminal meets it: help, the Tab key, progress, Ctrl-C and odd names."""

import os
import pty
import re
import select
import shlex
import subprocess
import sys
from importlib import import_module
from itertools import takewhile
from pkgutil import iter_modules
from types import SimpleNamespace

import click
import pytest
from click.shell_completion import ShellComplete

import appliance.cli
from appliance.cli import cbfs as root
from appliance.cli import outcome, progress
from appliance.cli.output import print_line, print_table, say
from appliance.cli.transfers import Storing
from cbfs.text import printable
from tests.support.machine import ROOT, Machine, run
from tests.support.waiting import wait_until

ODD = "[/bold]{0}\x1b]0;title\x07"
ODD_AS_SHOWN = r"[/bold]{0}\x1b]0;title\x07"


def walk(command, path=()):
    yield path, command
    for name, inner in getattr(command, "commands", {}).items():
        yield from walk(inner, (*path, name))


def parse(words):
    """The commands that the words pass through."""
    commands = [root]
    while isinstance(commands[-1], click.Group):
        commands.append(commands[-1].commands[words.pop(0)])
    commands[-1].make_context(commands[-1].name, words)
    return commands


def invocations(line):
    """The arguments of each `cbfs` in a line of shell."""
    for inner in re.findall(r"\$\((.*)\)", line):
        yield from invocations(inner)
    words = shlex.split(line)
    for position in (index for index, word in enumerate(words) if word == "cbfs"):
        yield list(takewhile(lambda word: word not in ("|", "<", ">", ">>"), words[position + 1 :]))


def test_every_command_has_an_example_of_itself_that_parses():
    for path, command in walk(root):
        assert "Example:" in command.help, path
        lines = command.help.partition("Example:")[2].strip().splitlines()
        shown = [parse(words) for line in lines for words in invocations(line)]
        assert any(command in each for each in shown), path
        assert all(option.help for option in command.params if isinstance(option, click.Option)), path


def test_the_help_lists_every_command_whole():
    modules = (
        import_module(f"appliance.cli.{each.name}")
        for each in iter_modules(appliance.cli.__path__)
        if each.name != "__main__"
    )
    defined = {command.name: command for module in modules for command in getattr(module, "COMMANDS", ())}
    assert dict(root.commands) == defined
    listing = root.get_help(root.make_context("cbfs", ["status"], terminal_width=78)).partition("Mounts:")[2]
    assert set(re.findall(r"^  ([a-z]+)  ", listing, re.MULTILINE)) == {
        name for name, command in defined.items() if not command.hidden
    }
    assert "\n    " not in listing


def offered(*words):
    items = ShellComplete(root, {}, "cbfs", "_CBFS_COMPLETE").get_completions(list(words[:-1]), words[-1])
    return [item.value if item.type == "plain" else item.type for item in items]


def test_completion_offers_commands_paths_and_volumes_and_makes_nothing(tmp_path, monkeypatch):
    monkeypatch.setenv("CBFS_HOME", str(tmp_path / "home"))
    assert offered("um") == []
    assert offered("snapshot", "c") == ["create"]
    assert (offered("mount", ""), offered("put", "")) == (["dir"], ["file"])
    assert [offered("runner", "serve", flag, "") for flag in ("--data-dir", "--config", "--expose")] == [
        ["dir"],
        ["file"],
        ["file"],
    ]
    assert offered("ls", "--volume", "") == ["workspace"]
    assert list(tmp_path.iterdir()) == []


def test_completion_asks_a_running_cluster_for_its_volumes(cbfs, volume, monkeypatch):
    monkeypatch.setenv("CBFS_HOME", str(cbfs.home.path))
    assert volume in offered("volume", "info", "vol")


def test_bash_completes_with_the_printed_script(tmp_path):
    program = tmp_path / "cbfs"
    program.write_text(f'#!/bin/sh\nexec {shlex.quote(sys.executable)} -m appliance.cli "$@"\n')
    program.chmod(0o755)
    script = (
        'eval "$(cbfs completion bash)"; COMP_WORDS=(cbfs sna) COMP_CWORD=1; _cbfs_completion cbfs; echo $COMPREPLY'
    )
    environment = Machine(tmp_path, PATH=f"{tmp_path}:{os.environ['PATH']}").environment
    assert run(["bash", "-c", script], env=environment).stdout == b"snapshot\n"


INTERRUPTING = """
import os, signal, sys, time

def interrupt(*_):
    os.kill(os.getpid(), signal.SIGINT)
    time.sleep(60)

class Hook:
    __set_name__ = interrupt

class Finalised:
    __del__ = interrupt

class Finder:
    def find_spec(self, name, *_):
        if name == "click":
            {how}

sys.meta_path.insert(0, Finder())
signal.signal(signal.SIGINT, signal.default_int_handler)
from appliance.cli import main
main()
"""


@pytest.mark.parametrize("how", ["interrupt()", "type('Made', (), {'hook': Hook()})", "Finalised(); time.sleep(60)"])
def test_ctrl_c_during_the_first_imports_is_clean(how):
    result = run([sys.executable, "-c", INTERRUPTING.format(how=how), "--version"], cwd=ROOT, expect=130)
    assert (result.stdout, result.stderr) == (b"", b"cbfs: interrupted\n")


def test_a_closed_pipe_ends_the_command_quietly(tmp_path):
    reading, writing = os.pipe()
    os.close(reading)
    machine = Machine(tmp_path)
    with open(writing, "wb") as pipe:
        result = subprocess.run(
            [*machine.command, "status"], env=machine.environment, stdout=pipe, stderr=subprocess.PIPE, timeout=60
        )
    assert (result.returncode, result.stderr) == (141, b"")


@pytest.fixture
def terminal(monkeypatch):
    """Yields a stream that is a terminal, and a function that returns all that has been drawn on it."""
    near, far = pty.openpty()
    drawn = bytearray()

    def read():
        while select.select([near], [], [], 0)[0]:
            drawn.extend(os.read(near, 2**16))
        return drawn.decode(errors="replace")

    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("COLUMNS", "120")
    with open(far, "w", encoding="utf-8") as stream:
        yield stream, read
    os.close(near)


def test_long_work_is_shown_with_its_label_and_its_messages_as_they_are(terminal, monkeypatch):
    stream, drawn = terminal
    monkeypatch.setattr(sys, "stderr", stream)
    with progress.counting(ODD, 4096) as advance:
        advance(1024)
        wait_until(lambda: "1.0/4.0 KiB" in drawn())
        say(f"Warning: {ODD}")
    wait_until(lambda: f"Warning: {ODD_AS_SHOWN}" in drawn())
    assert drawn().count(ODD_AS_SHOWN) > 1
    assert "\x07" not in drawn()


def test_no_table_line_or_error_passes_an_escape_on(monkeypatch, capsys, tmp_path):
    monkeypatch.setenv("CBFS_HOME", str(tmp_path))
    print_table([(ODD, ODD)])
    print_line(ODD)
    for arguments, code in ((["ls", "one", ODD], 2), (["unmount", ODD], 3)):
        monkeypatch.setattr(sys, "argv", ["cbfs", *arguments])
        assert outcome.run() == code
    printed = "".join(capsys.readouterr())
    assert printed.count(ODD_AS_SHOWN) == 5
    assert "\x1b" not in printed


def test_text_that_no_file_name_could_hold_is_printable_too():
    assert printable("a\ud800\n") == r"a\ud800\x0a"


def test_an_upload_is_shown_as_it_crosses_the_link_with_its_rate_and_time_left(terminal, monkeypatch, tmp_path):
    stream, drawn = terminal
    monkeypatch.setattr(sys, "stderr", stream)
    (tmp_path / "file").write_bytes(bytes(4096))
    storing, sent = Storing(str(tmp_path)), SimpleNamespace(total=500)
    storing.follow(SimpleNamespace(data_share=2 / 3, pool=SimpleNamespace(progress=SimpleNamespace(sent=sent))))
    storing.advance(4096)
    with progress.shown("Storing", storing.count):
        for kibibytes in (0, 1, 2):
            sent.total = 500 + kibibytes * 1536
            wait_until(lambda kibibytes=kibibytes: f"{kibibytes}.0/4.0 KiB" in drawn())
        wait_until(lambda: re.search(r"(B|bytes)/s.*\d:\d\d:\d\d", drawn()))
