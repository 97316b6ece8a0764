"""What shows only when commands really run: `--json` fields, exit codes, variables, attributes and metrics.

It runs unchanged on every release, so it uses nothing but the `cbfs` command, through that release's `Machine`.
"""

import http.client
import json
import os
import re
import shutil
import signal
import ssl
import subprocess
import sys
import threading
from collections import defaultdict
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

from tests.support.machine import COMMAND_TIMEOUT, run
from tests.support.waiting import wait_until

PASSPHRASE = "the scenario's passphrase"
_NO_UPKEEP = dict.fromkeys(("repair_check_interval", "por_challenge_interval", "compaction_interval"), 10**6)
_KEYWORD_FIELDS = {"change", "kind", "mode", "outcome", "state", "status", "step", "type", "verification", "visibility"}
"""Programs compare these fields with fixed words, so the words are recorded too."""
_ROUTES_OUTSIDE_THE_TABLE = (
    *("GET /ras/info", "POST /transactions", "POST /transactions/batch", "GET /absent"),
    *("GET /replica/files", "GET /replica/checkpoint", "GET /replica/state"),
)


def shape(value, path):
    """Pairs of a place in a JSON document and a fact about it."""
    if isinstance(value, list):
        for each in value:
            yield f"{path}[]", f"is {type(each).__name__}"
            yield from shape(each, f"{path}[]")
    elif isinstance(value, dict):
        for key, each in value.items():
            name = "ADDRESS" if re.fullmatch(r"[\d.]+:\d+", key) else key
            is_keyword = key in _KEYWORD_FIELDS and isinstance(each, str)
            yield path, f"{name}: {json.dumps(each) if is_keyword or each is None else type(each).__name__}"
            yield from shape(each, f"{path}.{name}")


class _Echo(BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_response(200)
        self.end_headers()
        self.wfile.write(json.dumps(self.headers["Authorization"]).encode())

    def log_message(self, *_):
        pass


@contextmanager
def _echo_server():
    with HTTPServer(("127.0.0.1", 0), _Echo) as server:
        threading.Thread(target=server.serve_forever, args=(0.05,)).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}/"
        finally:
            server.shutdown()


class _Scenario:
    def __init__(self, cbfs, second, stack):
        self.cbfs, self.second, self.stack = cbfs, second, stack
        self.directory, self.seen = cbfs.directory, defaultdict(set)

    def note_json(self, subject, document):
        self.seen[subject].add(f"is {type(document).__name__}")
        for place, fact in shape(document, f"{subject} "):
            self.seen[place.rstrip()].add(fact)
        return document

    def json(self, command, *arguments, machine=None, **options):
        output = (machine or self.cbfs)(*command.split(), "--json", *arguments, **options).stdout
        return self.note_json(f"cbfs {command} --json", json.loads(output))

    def exit_code(self, cause, *arguments, machine=None, **options):
        self.seen[f"exit code of {cause}"].add(
            str((machine or self.cbfs)(*arguments, expect=None, **options).returncode)
        )

    def start(self, *arguments, **options):
        command = [*self.cbfs.command, *arguments]
        process = subprocess.Popen(command, env=self.cbfs.environment, cwd=self.directory, **options)
        self.stack.enter_context(process)
        self.stack.callback(process.terminate)
        return process

    def serve(self, role, *flags):
        """Returns a function that waits for the server, and notes its metrics."""
        log = self.directory / f"{role}.log"
        place = "--data-dir", role, "--listen", "127.0.0.1:0", "--metrics", "127.0.0.1:0"
        process = self.start(role, "serve", *place, *flags, stderr=self.stack.enter_context(log.open("w")))

        def note_metrics():
            wait_until(lambda: "/metrics" in log.read_text() or process.poll() is not None)
            found = re.search(r"http://127.0.0.1:(\d+)/metrics", log.read_text())
            assert found, log.read_text()
            with closing(http.client.HTTPConnection("127.0.0.1", int(found[1]), COMMAND_TIMEOUT)) as connection:
                connection.request("GET", "/metrics")
                text = connection.getresponse().read().decode()
            for name, kind in re.findall(r"^# TYPE (cbfs_\w+|process_cpu\w+) (\w+)", text, re.MULTILINE):
                self.seen[f"metrics of a {role}"].add(f"{name}: {kind}")

        return note_metrics

    def files_and_history(self):
        (self.directory / "tree").mkdir()
        (self.directory / "tree/large").write_bytes(bytes(range(256)) * 40)
        (self.directory / "tree/link").symlink_to("large")
        self.json("put", "tree")
        self.json("snapshot create", "first")
        self.json("put", "-", "note", input=b"text\n")
        self.json("ls", "--recursive")
        self.json("rm", "tree/link")
        self.json("diff", "first")
        self.json("diff --patch", "first")
        self.json("restore", "first")
        self.json("log")
        self.json("snapshot list")
        self.json("snapshot delete", "first")
        for command in ("compact", "rebalance", "recover"):
            self.json(command)
        self.exit_code("a local path that cannot be written", "get", "tree/large", "tree/large/below")
        self.exit_code("an unknown flag", "ls", "--absent")
        self.exit_code("a bad name", "volume", "create", "a/b")
        self.exit_code("a missing path", "get", "absent", "-")

    def volumes(self):
        self.json("volume create", "other")
        self.json("volume top-up", "other", "1")
        self.json("volume info", "workspace")
        self.json("volume delete", "other")
        self.json("volume list")
        self.json("volume undelete", "other")
        self.exit_code("a volume that exists", "volume", "create", "other")
        self.exit_code("too few relays", "volume", "create", "wide", "--erasure", "16+8")

    def secrets(self):
        self.json("secrets set", "API_KEY", input=b"a value of some length")
        (self.directory / ".env").write_text("IMPORTED=another long value\nEMPTY=\n")
        self.json("secrets import", ".env", "--rewrite")
        self.json("secrets policy", "IMPORTED", "--host", "api.example.com", "--add-actor", "0x" + "1" * 40)
        self.exit_code("a command that exits 42", "run", "--secret", "API_KEY", "--", "sh", "-c", "exit 42")
        wait_until(lambda: any(each["receipts"] for each in self.cbfs.json("secrets", "audit")))
        self.json("secrets audit")
        self.json("secrets list")
        self.json("secrets versions", "API_KEY")
        self.json("proxy status")
        self.json("proxy reshare-status")

    def mount(self):
        self.cbfs("mount", point := self.directory / "mounted", "--secret", "API_KEY", "--sync-interval", "1h")
        (point / "tree/large").rename(point / "large")
        (point / ".env").write_text("API_KEY=${API_KEY}\n")
        self.seen["attribute cbfs.status"].add(os.getxattr(point / ".env", "cbfs.status").decode())
        self.json("commit", point)
        self.json("pull", point)
        self.json("diff", "HEAD~1")
        for name in ("status", "encrypted", "erasure", "content_hash", "shards"):
            value = os.getxattr(point / "large", f"cbfs.{name}").decode()
            self.seen[f"attribute cbfs.{name}"].add(re.sub(r"@[\d.]+:\d+", "@ADDRESS", value))
        self.cbfs("put", "-", "staged", "--no-commit", input=b"text")
        self.json("status")
        self.json("doctor", expect=None)
        (point / "unsent").write_text("text")
        with self.cbfs.cluster_frozen():
            self.exit_code("changes that cannot be sent", "unmount", point, "--timeout", "250ms")
        self.json("commit")
        self.exit_code("mount(8) with a bad option", "mount-helper", "workspace", point, "-o", "sync")
        self.exit_code("mount(8) with a missing volume", "mount-helper", "absent", point)

    def jobs(self, url):
        self.json("runner status")
        attach = "--attach", "workspace:job:rw=out", "--secret", "API_KEY"
        job = self.json("job submit --wait", *attach, "--", "sh", "-c", "echo text > out/file")["id"]
        for command in ("job wait", "job show", "job diff"):
            self.json(command, job)
        self.json("job submit --wait", "--http", url)
        self.exit_code("a job that exits 42", "job", "submit", "--wait", "--", "sh", "-c", "exit 42")
        self.json("job list")
        self.exit_code("a job that fails", "job", "submit", "--wait", "--", "sh", "-c", "echo ${API_KEY}")
        # Its state is whatever it has reached by then.
        submitted = self.cbfs.json("job", "submit", "--http", url)
        self.note_json("cbfs job submit --json", submitted | {"state": "any"} if "state" in submitted else submitted)

    def python(self, url):
        options = {"cwd": self.directory, "env": self.cbfs.environment}
        run([sys.executable, Path(__file__).with_name("program.py"), url], **options)
        # A key agent that was started before an update runs this with the new code.
        role = [sys.executable, "-P", "-m", "appliance.daemons", "compaction", self.cbfs.home.path, "other"]
        self.seen["exit code of python -m appliance.daemons compaction"].add(str(run(role, **options).returncode))

    def ledger(self):
        self.json("ledger status")
        self.json("relay status")
        server = json.loads((self.cbfs.home.path / "connection.json").read_text())["ledgers"][0]
        context = ssl.create_default_context()
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
        for route in _ROUTES_OUTSIDE_THE_TABLE:
            with closing(http.client.HTTPSConnection(server["host"], server["port"], context=context)) as connection:
                connection.request(*route.split())
                response = connection.getresponse()
                self.seen[f"an empty {route}"].add(str(response.status))
                if response.status != 200:
                    self.note_json("a refusal by the ledger", json.loads(response.read()))

    def signals(self):
        reading, writing = os.pipe()
        os.close(reading)
        closed = self.start("completion", "bash", stdout=writing)
        os.close(writing)
        # A test run that was started in the background ignores the signal, and so would the command.
        restore = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
        waiting = self.start("put", "-", "never", stdin=subprocess.PIPE, stderr=subprocess.DEVNULL, preexec_fn=restore)
        # More than a pipe holds, so the command is reading when this returns.
        waiting.stdin.write(bytes(2**18))
        waiting.stdin.flush()
        waiting.send_signal(signal.SIGINT)
        waiting.stdin.close()
        self.seen["exit code of a closed standard output"].add(str(closed.wait(COMMAND_TIMEOUT)))
        self.seen["exit code of Ctrl-C"].add(str(waiting.wait(COMMAND_TIMEOUT)))

    def variables(self):
        """Each is given a bad value, in a command that would succeed if it were ignored."""
        (self.directory / "passphrase").write_text("wrong\n")
        for name, value in {
            "CBFS_PASSPHRASE": "wrong",
            "CBFS_PASSPHRASE_FILE": str(self.directory / "passphrase"),
            "CREDENTIALS_DIRECTORY": str(self.directory),
            "CBFS_QUIC": "absent",
        }.items():
            self.exit_code(f"a bad ${name}", "ls", env={"CBFS_PASSPHRASE": "", name: value})

    def damage(self):
        shutil.rmtree(Path(self.cbfs.json("status")["relays"][0]["data_dir"]) / "shards")
        self.exit_code("missing shards", "verify")
        self.json("verify", expect=None)
        self.json("verify", "--repair")

    def accounts(self):
        self.json("auth import", machine=self.second, input=self.cbfs("auth", "export").stdout)
        self.json("auth status")
        self.json("auth rotate")
        self.json("auth revoke")
        self.exit_code("a revoked delegation", "auth", "status")
        self.exit_code("doctor with a problem", "doctor")
        self.json("login")

    def stopped(self):
        self.cbfs("down")
        self.json("status")
        self.exit_code("a ledger that does not answer", "ls", machine=self.second)
        self.second("down")
        for name in ("CBFS_TOKEN_LIFETIME", "CBFS_DELEGATION_LIFETIME"):
            self.exit_code(f"a bad ${name}", "login", machine=self.second, env={name: "soon"})

    def outside_servers(self):
        def invited(role):
            (invitation := self.directory / f"{role}.join").write_bytes(self.cbfs("invite").stdout)
            return self.serve(role, "--join-file", invitation)

        def proxies():
            return {each["proxy_id"] for each in self.cbfs.json("proxy", "status")}

        embedded = proxies()
        self.cbfs("ledger", "init", "--data-dir", "ledger", "--listen", "127.0.0.1:0")
        proxy, relay, ledger = invited("proxy"), invited("relay"), self.serve("ledger")
        for note_metrics in (relay, ledger, proxy):
            note_metrics()
        # A proxy counts no event until it has been given a share.
        (outside,) = proxies() - embedded
        self.cbfs("proxy", "vouch", outside)
        self.json("secrets reshare", *(f"--proxy={each}" for each in (outside, *sorted(embedded)[1:])))
        wait_until(lambda: (self.directory / "proxy/audit.log").exists())
        proxy()


def observe(new_machine):
    """`new_machine(**options)` gives a home that has never been used, and takes it down afterwards."""
    cbfs, second = (new_machine(parameters=each, CBFS_PASSPHRASE=PASSPHRASE) for each in (_NO_UPKEEP, None))
    with ExitStack() as servers, _echo_server() as url:
        scenario = _Scenario(cbfs, second, servers)
        cbfs("up")
        runner = scenario.serve("runner", "--allow-command", "sh", "--allow-network", "127.0.0.1")
        scenario.files_and_history()
        scenario.volumes()
        scenario.secrets()
        scenario.mount()
        runner()
        scenario.jobs(url)
        scenario.python(url)
        scenario.ledger()
        scenario.signals()
        scenario.variables()
        scenario.damage()
        scenario.outside_servers()
        servers.close()
        scenario.accounts()
        scenario.stopped()
    return {subject: sorted(facts) for subject, facts in scenario.seen.items()}
