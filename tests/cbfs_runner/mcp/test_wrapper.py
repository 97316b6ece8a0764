import base64
import json
import signal
import subprocess
import sys
from contextlib import contextmanager

import pytest
from mcp import Client, StdioServerParameters
from mcp.client.stdio import stdio_client

from tests.support import mcp_server
from tests.support.machine import Machine, is_alive
from tests.support.waiting import PATIENCE, wait_until

VALUE = 'sk-live "quoted"\\\nsecond line é'
# The wrapper with values of the test's own, which spares a release.
WRAPPER = """
import os, sys
from cbfs_runner.mcp.wrapper import wrap_server
os._exit(wrap_server(sys.argv[1:], {"KEY": b"sk-live-0123456789", "BINARY": b"\\xff"}))
"""


@pytest.fixture
def bare(tmp_path):
    """With no key to release, no cluster is started."""
    return Machine(tmp_path)


@contextmanager
def wrapped(machine, script):
    """The wrapper, and the process ids that `script` prints first."""
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    # Under `nohup`, the command would inherit an ignored SIGHUP.
    command = ["env", "--default-signal", *machine.command, "mcp", "sh", "-c", script]
    with subprocess.Popen(command, env=machine.environment, **pipes) as process:
        try:
            pids = process.stderr.readline().decode().split()
            assert [is_alive(pid) for pid in pids] == [True, True]
            yield process, pids
        finally:
            process.kill()


async def test_an_official_client_uses_a_key_that_it_never_sees(cbfs, tmp_path):
    cbfs("secrets", "set", "MCP_KEY", input=VALUE.encode())
    program, *arguments = *cbfs.command, "mcp", "--secret", "MCP_KEY", "--env", "WANTED", "--"
    server = StdioServerParameters(
        command=program,
        args=[*arguments, sys.executable, mcp_server.__file__],
        env=cbfs.environment | {"WANTED": "1", "UNWANTED": "1"},
    )
    progress = []

    async def on_progress(done, total, message):
        progress.append(message)

    with (tmp_path / "stderr").open("w") as errors:
        async with Client(stdio_client(server, errors)) as client:
            assert [tool.name for tool in (await client.list_tools()).tools] == ["inspect", "picture", "fail"]
            seen = (await client.call_tool("inspect", {"items": ["a $<MCP_KEY>", "${HOME}"]})).structured_content
            assert seen["digests"] == [mcp_server.digest(text) for text in (f"a {VALUE}", "${HOME}", VALUE)]
            assert seen["echo"] == ["a ${MCP_KEY}", "${HOME}", "${MCP_KEY}"]
            assert {"WANTED", "UNWANTED", "CBFS_HOME", "PATH"} & set(seen["variables"]) == {"WANTED", "PATH"}
            picture = await client.call_tool("picture", progress_callback=on_progress)
            assert base64.b64decode(picture.content[0].data) == b"\x89PNG${MCP_KEY}\xff"
            assert "${MCP_KEY} was rejected" in (await client.call_tool("fail")).content[0].text
            prompt = await client.get_prompt("greet", {"name": "${MCP_KEY}"})
            assert prompt.messages[0].content.text == "${MCP_KEY} " + mcp_server.digest(VALUE)
    assert progress == ["using ${MCP_KEY}"]
    logged = (tmp_path / "stderr").read_text()
    assert "called with a ${MCP_KEY} ${HOME}" in logged
    assert "sk-live" not in logged


def test_messages_of_any_kind_and_size_pass_byte_for_byte_but_for_the_values(tmp_path):
    call = b'{"id":%d,"method":"tools/call","params":{"arguments":{"a":"%s"}}}\n'
    request = b'{"id":"s","method":"sampling/createMessage","params":{"text":"%s"}}\n'
    passed = b'{ "method":"x/y", "params":[1.10,1e999,"${KEY}\\u00e9"] }\r\n' + call % (1, b"x" * 4_000_000 + b"${KEY}")
    sent = call % (2, b"${BINARY}") + passed + request % b"sk-live-0123456789" + b"stray sk-live-0123456789"
    wrapper = Machine(tmp_path, command=(sys.executable, "-c", WRAPPER))
    result = wrapper("sh", "-c", "tee received; exit 7", input=sent, expect=7)
    refusal, _, rest = result.stdout.partition(b"\n")
    assert (json.loads(refusal)["id"], json.loads(refusal)["error"]["code"]) == (2, -32602)
    assert rest == passed + request % b"${KEY}"
    assert result.stderr == b"stray ${KEY}"
    assert (tmp_path / "received").read_bytes().count(b'xsk-live-0123456789"') == 1


@pytest.mark.parametrize(
    ("script", "ending", "status"),
    [
        ("read line; exit 3", "message", 3),
        ("cat", "eof", 0),
        ("wait", "eof", 128 + signal.SIGTERM),
        ("wait", signal.SIGHUP, 128 + signal.SIGHUP),
        ("wait", signal.SIGKILL, -signal.SIGKILL),
    ],
)
def test_however_it_ends_nothing_is_left(bare, script, ending, status):
    with wrapped(bare, f"setsid sleep 99 & echo $! $$ >&2; {script}") as (process, pids):
        if ending == "eof":
            process.stdin.close()
        elif ending == "message":
            process.stdin.write(b"{}\n")
            process.stdin.flush()
        else:
            process.send_signal(ending)
        assert process.wait(PATIENCE) == status
        wait_until(lambda: not any(map(is_alive, pids)))


def test_a_server_that_ignores_sigterm_is_killed_even_if_the_client_has_stopped_reading(bare):
    with wrapped(bare, """trap "" TERM; yes '{"id":1}' & echo $! $$ >&2; wait""") as (process, pids):
        process.terminate()
        assert process.wait(PATIENCE) == 128 + signal.SIGKILL
        assert not any(map(is_alive, pids))


def test_mistakes_are_named(bare):
    assert "command not found" in bare.refusal("mcp", "--", "no-such-server", code=127)
    assert b"hunter2" not in bare("mcp", "--env", "A=hunter2", "--", "true", expect=2).stderr
    assert b"unlocks every key" in bare("mcp", "--env", "CBFS_PASSPHRASE", "--", "true", expect=2).stderr
