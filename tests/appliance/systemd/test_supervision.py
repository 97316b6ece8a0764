import http.client
import os
import re
import signal
import socket
import sys

import pytest

from appliance.processes.notify import Notifier
from tests.support.machine import ROOT

SERVER = """
import logging, os, sys, trio
from appliance.cluster.settings.configuration import load
from appliance.cluster.servers.foreground import Started, run_service
from cbfs.errors import CbfsError, NotFoundError
from cbfs.metrics import Sample

behaviour, metrics, level = sys.argv[1:]

def collect():
    yield Sample("cbfs_used_bytes", "Stored.", 7)
    for call in ("get", "put"):
        yield Sample("cbfs_calls_total", "Calls.", 3, "counter", {"call": call})

async def main(task_status):
    assert "NOTIFY_SOCKET" not in os.environ
    try:
        if behaviour == "slow":
            await trio.sleep_forever()
        if behaviour == "refuses":
            raise NotFoundError("no such cluster")
        task_status.started(Started("serving\\nwell", collect))
        if behaviour == "fails":
            raise NotFoundError("no such cluster")
        if behaviour == "complains":
            logging.getLogger("relay").error("trouble", exc_info=ValueError("cause"))
            return
        await trio.sleep_forever()
    finally:
        print("cleaned up", file=sys.stderr)

try:
    run_service(load("relay", None, {"data_dir": ".", "metrics": metrics, "log_level": level}), main)
except CbfsError as error:
    sys.exit(f"{type(error).__name__}: {error}")
"""


def start(supervisor, behaviour, metrics="off", level="info", variables=(), **options):
    command = [sys.executable, "-c", SERVER, behaviour, metrics, level]
    return supervisor.start(command, {"PYTHONPATH": str(ROOT), **dict(variables)}, **options)


@pytest.mark.parametrize(
    ("supervisor", "number"), [("path", signal.SIGTERM), ("abstract", signal.SIGINT)], indirect=["supervisor"]
)
def test_a_service_reports_serves_metrics_and_stops_cleanly(supervisor, number):
    server = start(supervisor, "serves", "127.0.0.1:0")
    assert supervisor.expect("READY") == "READY=1\nSTATUS=serving well"
    port = int(re.search(r"http://127.0.0.1:(\d+)/metrics", server.stderr.readline())[1])
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=30)
    connection.request("GET", "/metrics")
    page = connection.getresponse().read().decode()
    for line in ("cbfs_used_bytes 7.0", 'cbfs_calls_total{call="put"} 3.0', "process_resident_memory_bytes "):
        assert f"\n{line}" in page
    assert page.count("# TYPE cbfs_calls_total counter") == 1
    supervisor.expect("WATCHDOG=1")
    supervisor.expect("WATCHDOG=1")
    server.send_signal(number)
    supervisor.expect("STOPPING=1")
    assert server.wait(30) == 0
    assert server.stderr.read().endswith("cleaned up\n")


def test_a_stop_during_start_up_is_clean(supervisor):
    server = start(supervisor, "slow")
    supervisor.expect("WATCHDOG=1")
    server.terminate()
    supervisor.expect("STOPPING=1")
    assert (server.wait(30), server.stderr.read()) == (0, "cleaned up\n")


@pytest.mark.parametrize("behaviour", ["refuses", "fails"])
def test_an_expected_failure_keeps_its_type(supervisor, behaviour):
    server = start(supervisor, behaviour, level="error")
    assert server.communicate(timeout=30)[1] == "cleaned up\nNotFoundError: no such cluster\n"


def test_a_taken_metrics_port_names_the_key(supervisor):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        server = start(supervisor, "serves", f"127.0.0.1:{taken.getsockname()[1]}")
        assert server.communicate(timeout=30)[1].startswith("cleaned up\nConflictError: metrics: ")


@pytest.mark.parametrize("is_journal", [True, False])
def test_only_the_journal_gets_a_priority_on_every_line(supervisor, tmp_path, is_journal):
    with open(tmp_path / "log", "w") as log:
        status = os.fstat(log.fileno())
        variables = {"JOURNAL_STREAM": f"{status.st_dev}:{status.st_ino if is_journal else 0}"}
        assert start(supervisor, "complains", variables=variables, stderr=log).wait(30) == 0
    expected = "<3>relay: trouble\n<3>ValueError: cause\n" if is_journal else " ERROR relay: trouble\nValueError"
    assert expected in (tmp_path / "log").read_text()


@pytest.mark.parametrize(("watched", "seconds"), [("me", 3), ("1", None)])
def test_a_watchdog_for_another_process_is_left_alone(monkeypatch, tmp_path, watched, seconds):
    monkeypatch.setenv("NOTIFY_SOCKET", str(tmp_path / "gone"))
    monkeypatch.setenv("WATCHDOG_USEC", "3000000")
    monkeypatch.setenv("WATCHDOG_PID", watched.replace("me", str(os.getpid())))
    notifier = Notifier.take_from_environment()
    assert notifier.watchdog_seconds == seconds
    notifier.ready("with nobody listening")
