"""Real runners: their bounds, their sandbox, MCP, and a committee."""

import hashlib
import json
import os
import re
import subprocess
import sys
import threading
from contextlib import ExitStack
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from appliance.scripting import JobFailed, SecretsNotApplicableHere, open_runner
from cbfs import AuthError, InvalidError, UnavailableError
from tests.support.forking import AFRESH
from tests.support.machine import ROOT
from tests.support.waiting import wait_until

VALUE = "job-value-5d1f0c"


@pytest.fixture
def runners(cbfs, tmp_path):
    def start(*each, env=()):
        logs = [tmp_path / f"runner-{len(list(tmp_path.glob('*.log'))) + number}.log" for number in range(len(each))]
        for log, flags in zip(logs, each, strict=True):
            place = "--data-dir", log.with_suffix(""), "--listen", "127.0.0.1:0", "--metrics", "off"
            process = subprocess.Popen(
                [*cbfs.command, "runner", "serve", *place, *flags],
                env=cbfs.environment | dict(env),
                stderr=stack.enter_context(log.open("w")),
            )
            stack.callback(lambda process=process: statuses.append(process.wait(60)))
            stack.callback(process.terminate)
        wait_until(lambda: all(" is serving" in log.read_text() for log in logs))

    statuses = []
    with ExitStack() as stack:
        yield start
    assert not any(statuses)
    for log in tmp_path.rglob("*.log"):
        assert not any(word in log.read_text() for word in (VALUE, " ERROR ", "Traceback")), log.read_text()


@pytest.fixture
def api():
    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            received.append(self.rfile.read(int(self.headers["Content-Length"])))
            self.send_response(200)
            self.end_headers()
            self.wfile.write(json.dumps({"price": 7, "serial": len(received)}).encode())

        def log_message(self, *_):
            pass

    received = []
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever).start()
        yield f"http://127.0.0.1:{server.server_port}/", received
        server.shutdown()


def test_a_job_is_held_to_its_sandbox_its_bounds_and_its_keys(cbfs, volume, runners, api, tmp_path):
    for key in ("MCP_KEY", "UNDECLARED"):
        cbfs("secrets", "set", key, input=VALUE.encode())
    server = ROOT / "tests/support/mcp_server.py"
    runners(
        ["--allow-command", "sh", "--mcp-server", f"tools={sys.executable} {server}", "--expose", server], env=AFRESH
    )
    with open_runner(["MCP_KEY"], home=cbfs.home.path) as runner:

        def shell(script, **terms):
            return runner.start(["sh", "-c", script], **terms)

        look = f"echo $MCP_KEY $CBFS_HOME; cat; ls -d {cbfs.home.path} {tmp_path}/*; grep -c : /proc/net/dev; exit 4"
        failing = {
            "wall time of 1 s": shell("echo half > out/x; sleep 600", wall_time=1, attach=[f"{volume}:a:rw=out"]),
            "memory bound of 16 MiB": shell("x=$(head -c 50M /dev/zero | tr '\\0' a); sleep 600", memory=2**24),
            "UNDECLARED, which it does not declare": shell("echo ${UNDECLARED}"),
        }
        filling = shell("for x in /dev/x /dev/shm/x; do head -c 20M /dev/zero > $x; done; wc -c < $x", memory=2**24)
        assert (filled := runner.result(filling))["stdout"] == f"{2**24}\n"
        assert "/dev/x: Read-only file system" in filled["stderr"]
        noisy, looked = shell("seq 100000"), runner.result(shell(look, stdin=b"input\n", secrets=["MCP_KEY"]))
        assert (looked["status"], looked["stdout"]) == (4, "${MCP_KEY}\ninput\n1\n")
        assert (output := runner.result(noisy))["truncated"] == output["stdout"].endswith("\n100000\n") is True
        for cause, job in failing.items():
            with pytest.raises(JobFailed, match=f"job {job[:12]} has failed: .*{cause}"):
                runner.result(job)
        assert cbfs.json("ls", "a", "--volume", volume) == []
        called = json.dumps(runner.mcp("tools", "inspect", {"items": ["${MCP_KEY}"]}, secrets=["MCP_KEY"]))
        assert hashlib.sha256(VALUE.encode()).hexdigest() in called
        assert VALUE not in called
        with pytest.raises(JobFailed, match=r"127\.0\.0\.1"):
            runner.http("POST", api[0], json={})
        assert not api[1]
        with pytest.raises(UnavailableError, match=r"^the job needs .* offer command:bash"):
            runner.start(["bash"])
        with pytest.raises(InvalidError, match="semantic-similarity is not built"):
            runner.http("GET", api[0], verify="semantic-similarity", runners=3)
        with pytest.raises(SecretsNotApplicableHere):
            runner.llm(prompt="${MCP_KEY}", secrets=["MCP_KEY"])
        cbfs("secrets", "policy", "MCP_KEY", "--host", "example.com")
        with pytest.raises(AuthError, match="only an http job"):
            shell("true", secrets=["MCP_KEY"])
        assert "only an http job" in cbfs.refusal("run", "--secret", "MCP_KEY", "--", "true", code=4)
        cbfs("secrets", "delete", "MCP_KEY")
    attested_only = "job", "submit", "--wait", "--tee-required", "--", "sh", "-c", "true"
    assert "must also be attested" in cbfs.refusal(*attested_only, code=5)
    address = re.search(r"runner (0x\w+) is serving", (tmp_path / "runner-0.log").read_text())[1]
    attested = cbfs("tee", "attest", address, "--key-file", tmp_path / "attestor")
    cbfs("tee", "trust", attested.stderr.split()[-1].rstrip(b"."))
    cbfs("tee", "submit", attested.stdout.strip(), "--data-dir", tmp_path / "runner-0")
    cbfs(*attested_only, env=AFRESH)
    endless = cbfs("job", "submit", "--", "sh", "-c", "sleep 600").stdout.decode().strip()
    wait_until(lambda: f"{endless[:12]} of" in (tmp_path / "runner-0.log").read_text())
    cbfs("job", "cancel", endless)
    assert "cancelled" in cbfs.refusal("job", "wait", endless, code=1)
    wait_until(lambda: not os.listdir(tmp_path / "runner-0/work/jobs"))


def test_a_committee_votes_through_its_aggregator_and_is_paid(cbfs, runners, api):
    cbfs("secrets", "set", "VOTE_KEY", input=VALUE.encode())
    cbfs("secrets", "policy", "VOTE_KEY", "--host", "127.0.0.1")
    runners(*[["--allow-network", "127.0.0.1", "--price", "1000"]] * 3)
    request = "--secret", "VOTE_KEY", "--http", api[0], "-d", '{"key": "${VOTE_KEY}"}', "--max-price", "5000"
    job = cbfs.json(
        "job", "submit", "--wait", "--verify", "majority-vote", "--check", "majority-vote:body.price", *request
    )
    assert [json.loads(body) for body in api[1]] == [{"key": VALUE}] * 3
    assert (json.loads(job["result"]["body"])["price"], job["paid"]) == (7, 3000)
    assert [each["step"] for each in job["attempts"][0]["runners"]] == ["agreed"] * 3
    assert job["attempts"][0]["draw_verified"]
    disagreed = cbfs("job", "submit", "--wait", "--verify", "deterministic", *request, expect=1).stderr.decode()
    assert "0 of 2 results passed deterministic verification" in disagreed
    assert len(cbfs.json("secrets", "audit", "VOTE_KEY")) == 5
