import json
import logging
import sys

import pytest
import trio

from cbfs.chain.jobs.specs import McpTask
from cbfs.errors import AuthError, CapacityError, CbfsError, DecodeError, InvalidError, NotFoundError, UnavailableError
from cbfs_runner.mcp.job import perform
from cbss_agent.release.granted import Granted
from tests.support import mcp_server
from tests.support.machine import is_alive
from tests.support.waiting import eventually

VALUE = 'sk-live "quoted"\\\nsecond line é'
SECRETS = {"MCP_KEY": Granted(VALUE.encode())}
TASK = McpTask("careless", "inspect", '{"items": ["a ${MCP_KEY}", "${HOME}"]}')

# It knows only the `initialize` handshake, and answers a call with its argument.
OLDER_SERVER = """
import json, os, sys
for request in map(json.loads, sys.stdin):
    if request["method"] == "initialize":
        info = {"name": "older", "version": "1"}
        answer = {"result": {"protocolVersion": "2025-03-26", "capabilities": {"tools": {}}, "serverInfo": info}}
    elif request["method"] == "tools/call":
        answer = eval(sys.argv[1], {"key": os.environ["MCP_KEY"]})
    else:
        answer = {"error": {"code": -32601, "message": "no such method"}}
    if "id" in request:
        print("chatter", json.dumps({"jsonrpc": "2.0", "id": request["id"], **answer}), sep="\\n", flush=True)
"""


def older(answer):
    return [sys.executable, "-S", "-c", OLDER_SERVER, answer]


async def test_the_server_gets_the_value_and_neither_the_result_nor_the_log_does(caplog, monkeypatch):
    caplog.set_level(logging.DEBUG)
    monkeypatch.setenv("CBFS_PASSPHRASE", "not for servers")
    pids = []
    result = await perform(TASK, [sys.executable, mcp_server.__file__], SECRETS, max_bytes=9999, on_start=pids.append)
    seen = result["structuredContent"]
    assert seen["digests"] == [mcp_server.digest(text) for text in (f"a {VALUE}", "${HOME}", VALUE)]
    assert seen["echo"] == ["a ${MCP_KEY}", "${HOME}", "${MCP_KEY}"]
    assert json.loads(result["content"][0]["text"]) == seen
    assert "PATH" in seen["variables"]
    assert not {"CBFS_PASSPHRASE", "PYTEST_CURRENT_TEST"} & set(seen["variables"])
    assert "careless: called with a ${MCP_KEY} ${HOME}" in caplog.messages
    assert "sk-live" not in caplog.text + json.dumps(result)
    assert [is_alive(pid) for pid in pids] == [False]


async def test_an_older_server_works_and_a_failed_tool_is_a_result():
    command = older("{'result': {'content': [{'type': 'text', 'text': key}], 'isError': True}}")
    result = await perform(TASK, command, SECRETS, max_bytes=100)
    assert result == {"content": [{"type": "text", "text": "${MCP_KEY}"}], "isError": True}


@pytest.mark.parametrize(
    ("command", "kind", "message"),
    [
        (older("{'error': {'code': 1, 'message': key}}"), CbfsError, r"refused the call: \${MCP_KEY}$"),
        (older("{'result': {'content': key}}"), DecodeError, "not valid MCP"),
        (older("{'result': key}"), DecodeError, "not valid MCP"),
        (older("{'result': {'content': [{'type': 'text', 'text': 'x' * 100}]}}"), CapacityError, "100 bytes"),
        (["cat", "/dev/zero"], CapacityError, "message is larger"),
        (["sh", "-c", "sleep 99 & printenv MCP_KEY >&2; exit 3"], UnavailableError, r"status 3 .*: \${MCP_KEY}$"),
        (["/no/such/server"], NotFoundError, "cannot be run"),
    ],
)
async def test_a_failure_is_named_and_masked(command, kind, message):
    with pytest.raises(kind, match=message):
        await perform(TASK, command, SECRETS, max_bytes=100)


async def test_what_cannot_be_passed_on_safely_is_refused():
    for task, granted, kind, message in [
        (McpTask("a", "b", "[]"), Granted(b"x"), InvalidError, "JSON object"),
        (McpTask("a", "b", '{"a": NaN}'), Granted(b"x"), InvalidError, "JSON object"),
        (TASK, Granted(b"x", ("api.test",)), AuthError, "MCP_KEY may go only"),
        (TASK, Granted(b"\0"), InvalidError, "MCP_KEY holds a NUL"),
        (TASK, Granted(b"\xff"), InvalidError, "MCP_KEY is not UTF-8"),
    ]:
        with pytest.raises(kind, match=message):
            await perform(task, older("{}"), {"MCP_KEY": granted}, max_bytes=100)


async def test_cancellation_leaves_no_process(tmp_path):
    (file := tmp_path / "pids").touch()
    script = 'trap "" TERM; (sleep 99 & echo $! >> "$0"); setsid sleep 99 & echo $! $$ >> "$0"; wait'

    async def started():
        return len(file.read_text().split()) == 3

    async with trio.open_nursery() as nursery:
        nursery.start_soon(lambda: perform(TASK, ["sh", "-c", script, str(file)], SECRETS, max_bytes=100))
        await eventually(started)
        nursery.cancel_scope.cancel()
    assert not any(map(is_alive, file.read_text().split()))
