"""Eight sub-agents write at once into one private volume, each in its own folder, and a ninth job uses a key.

Run it with the Python that has cbfs installed: `.venv/bin/python examples/swarm.py`. It makes a cluster of its own in
a temporary directory, so it does not touch your workspace, and removes it at the end.
"""

import os
import secrets
import signal
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import ExitStack
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import cbfs

CBFS = [sys.executable, "-m", "appliance.cli"]
AGENTS = 8


def command(*arguments):
    return subprocess.run([*CBFS, *arguments], capture_output=True, check=True, timeout=120).stdout.decode()


def start_runner(stack, directory):
    """A runner takes only what its operator allows. This one may run `sh`, and reach this machine's own addresses."""
    allowed = ["--allow-command", "sh", "--allow-network", "127.0.0.1"]
    place = ["--data-dir", directory, "--listen", "127.0.0.1:0", "--metrics", "off"]
    log = directory.with_suffix(".log")
    process = subprocess.Popen([*CBFS, "runner", "serve", *allowed, *place], stderr=stack.enter_context(log.open("w")))
    stack.callback(process.wait, 60)
    stack.callback(process.terminate)
    while " is serving" not in log.read_text():
        if process.poll() is not None:
            sys.exit(log.read_text())
        time.sleep(0.1)
    return process, log


def start_api(stack, received):
    """Stands in for a service that needs a key. It carelessly sends the key back."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            received.append(self.headers["Authorization"])
            self.send_response(200)
            self.end_headers()
            self.wfile.write(f"you sent {received[-1]}".encode())

        def log_message(self, *_):
            pass

    server = stack.enter_context(ThreadingHTTPServer(("127.0.0.1", 0), Handler))
    threading.Thread(target=server.serve_forever).start()
    stack.callback(server.shutdown)
    return f"http://127.0.0.1:{server.server_port}/"


def write_at_once(runner, client):
    print(f"{AGENTS} jobs, each with one folder:")
    script = "seq {n}000 | wc -l > out/count.txt; echo $API_KEY > out/key.txt"
    jobs = [
        runner.start(["sh", "-c", script.format(n=n)], attach=[f"workspace:agents/{n}:rw=out"], secrets=["API_KEY"])
        for n in range(1, AGENTS + 1)
    ]
    for job in jobs:
        runner.result(job)
    volume = client.open("workspace")
    for entry in volume.list("agents"):
        count, key = (volume.get(f"{entry.path}/{name}").decode().strip() for name in ("count.txt", "key.txt"))
        print(f"  {entry.path} counted {count}, and its copy of the key is stored as {key}")


def ask_for_too_much(runner, client):
    print("Jobs that ask for more than they were given:")
    attach = ["workspace:agents/1:rw=out"]
    escape = runner.start(["sh", "-c", "echo mine > out/../../agents/2/count.txt"], attach=attach)
    try:
        runner.start(["sh", "-c", "true"], attach=["workspace:agents:rw=out"])
    except cbfs.ConflictError as error:
        print(f"  another's prefix: {error}")
    print(f"  a way out of its folder: {runner.result(escape)['stderr'].strip()}")
    try:
        runner.result(runner.start(["sh", "-c", "head -c 2M /dev/urandom > out/big"], attach=attach, quota=2**20))
    except cbfs.JobFailed as error:
        print(f"  too much: {error}")
    try:
        runner.http("GET", "http://127.0.0.1/", secrets=["DEPLOY_KEY"])
    except cbfs.SecretsNotDeclaredInManifest as error:
        print(f"  another key: {error}")
    print(f"  agents/2 still says {client.open('workspace').get('agents/2/count.txt').decode().strip()}")


def call_api(runner, url, received, key):
    response = runner.http("GET", url, headers={"Authorization": "Bearer ${API_KEY}"}, secrets=["API_KEY"])
    print(f"The API got the real key: {received == [f'Bearer {key}']}. The job's result is: {response.text}")


def lose_a_runner(stack, runner, first, directory):
    process, log = first
    job = runner.start(["sh", "-c", "sleep 2; echo finished > out/note.txt"], attach=["workspace:late:rw=out"])
    while f"job {job[:12]} of" not in log.read_text():
        time.sleep(0.05)
    process.send_signal(signal.SIGKILL)
    start_runner(stack, directory / "second-runner")
    runner.result(job)
    print("A job whose runner was killed:")
    print(
        *(f"  {line}" for line in command("job", "show", job).splitlines() if line.startswith(("State", "Attempt"))),
        sep="\n",
    )


def main():
    with ExitStack() as stack:
        directory = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="cbfs-swarm-")))
        home, key, received = directory / "home", f"sk-{secrets.token_hex(16)}", []
        os.environ |= {"CBFS_HOME": str(home), "CBFS_PASSPHRASE": secrets.token_hex(16)}
        home.mkdir(mode=0o700)
        # A runner is usually given 30 seconds of silence.
        (home / "parameters.toml").write_text("runner_heartbeat_timeout = 12\n")
        stack.callback(command, "down")
        client = stack.enter_context(cbfs.connect())
        client.secrets.set("API_KEY", key)
        first, url = start_runner(stack, directory / "first-runner"), start_api(stack, received)
        with cbfs.open_runner(["API_KEY"]) as runner:
            write_at_once(runner, client)
            ask_for_too_much(runner, client)
            call_api(runner, url, received, key)
            lose_a_runner(stack, runner, first, directory)
        files = [path for path in directory.rglob("*") if path.is_file()]
        holders = [path for path in files if key.encode() in path.read_bytes()]
        print(
            f"Of {len(files)} files of the ledger, the relays, the runners and their logs, {len(holders)} hold the key."
        )


if __name__ == "__main__":
    main()
