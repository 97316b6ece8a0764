import json
import os
import pty
import signal
import subprocess

import pytest

from tests.support.forking import AFRESH
from tests.support.machine import started_with
from tests.support.trees import stored_files
from tests.support.waiting import wait_until

TOKEN = b"sk-live-0123456789abcdefghij"
PEM = b"-----BEGIN KEY-----\nAAAAB3NzaC1yc2E\nQUJD\n-----END KEY-----\n"


def value_of(cbfs, key):
    return cbfs("run", "--secret", key, "--no-mask", "--", "printenv", key.rpartition("/")[2]).stdout[:-1]


def test_from_an_empty_home_to_a_resolved_file_with_the_value_nowhere_at_rest(new_machine):
    cbfs = new_machine()
    (cbfs.directory / ".env").write_bytes(b"# keys\nexport API_KEY=" + TOKEN + b"\nBIN=${HOME}/bin\n")
    cbfs("secrets", "import", ".env", "--rewrite", env=AFRESH)
    stored = b"# keys\nexport API_KEY=${API_KEY}\nBIN=${HOME}/bin\n"
    assert (cbfs.directory / ".env").read_bytes() == stored
    mount = cbfs.mount("--secret", "API_KEY", env=AFRESH)
    (mount / ".env").write_bytes(stored)
    assert (mount / ".env").read_bytes() == stored.replace(b"${API_KEY}", TOKEN)
    mount.shell("cp .env notes.txt")
    cbfs("commit")
    assert [cbfs("get", name, "-").stdout for name in (".env", "notes.txt")] == [stored] * 2
    status = cbfs.status()
    for pid in (*status["mounts"][0]["pids"], status["agent"]["pid"], status["ledger"]["pid"]):
        assert TOKEN not in started_with(pid)
    for path, data in stored_files(cbfs.home.path):
        assert not any(each in data for each in (TOKEN, TOKEN.hex().encode(), b"API_KEY")), path
    [release] = cbfs.json("secrets", "audit")
    assert (release["key"], release["complete"], len(release["receipts"])) == ("API_KEY", True, 4)

    cbfs("up", "--proxies", "10")
    ids = [row["proxy_id"][:10] for row in cbfs.json("proxy", "status")]
    for members in (ids[3:8], ids[5:]):
        cbfs("secrets", "reshare", *(f"--proxy={each}" for each in members))
    assert cbfs.json("proxy", "reshare-status")[0]["epoch"] == 3
    cbfs("down")
    cbfs("proxy", "stop", ids[9])
    assert value_of(cbfs, "API_KEY") == TOKEN
    cbfs("proxy", "stop", ids[8])
    assert "only 3 of the 4 proxies" in cbfs.refusal("run", "--secret", "API_KEY", "--", "true", code=5)
    assert b"Warning: API_KEY cannot be released" in mount.attach().stderr
    with pytest.raises(OSError, match="Input/output"):
        (mount / ".env").read_bytes()
    assert ((mount / "notes.txt").read_bytes(), (mount / ".env").stat().st_size) == (stored, len(stored))
    assert "could not be opened: API_KEY cannot be released: only 3" in cbfs.take_logs()
    cbfs("proxy", "start", ids[8])
    wait_until(lambda: mount.shell("cat .env || true").encode().count(TOKEN))


def test_a_value_is_taken_as_a_user_would_expect(cbfs, tmp_path):
    (tmp_path / "pem").write_bytes(PEM)
    cbfs("secrets", "set", "LINE", input=b"tok\n")
    cbfs("secrets", "set", "LINES", input=PEM)
    cbfs("secrets", "set", "FILE", "--from-file", tmp_path / "pem")
    assert b"`ps`" in cbfs("secrets", "set", "ARGUMENT", b"caf\xe9 ${LINE}").stderr
    assert [value_of(cbfs, key) for key in ("LINE", "LINES", "FILE", "ARGUMENT")] == [
        b"tok",
        PEM,
        PEM,
        b"caf\xe9 ${LINE}",
    ]
    for value, cause in (
        (b"\n", "empty"),
        (b"x" * 65537, "64 KiB"),
        (b"${LINE}\n", "placeholder"),
        (b"********", "mask"),
    ):
        assert cause in cbfs.refusal("secrets", "set", "LINE", input=value, code=2)
    assert "hunter2" not in cbfs.refusal("secrets", "set", "LINE=hunter2", code=2)
    assert len(cbfs.json("secrets", "versions", "LINE")) == 1


def test_the_prompt_shows_nothing_and_takes_a_long_value(cbfs):
    ours, theirs = pty.openpty()
    command = [*cbfs.command, "secrets", "set", "TYPED"]
    with subprocess.Popen(command, env=cbfs.environment, stdin=theirs, stdout=theirs, stderr=theirs) as process:
        seen = b""
        while b"not shown" not in seen:
            seen += os.read(ours, 1000)
        os.write(ours, b"z" * 5000 + b"x\x7f\n")
        assert process.wait(60) == 0
    assert b"zz" not in os.read(ours, 10_000)
    assert value_of(cbfs, "TYPED") == b"z" * 5000
    os.close(ours)
    os.close(theirs)


def test_an_import_is_exact_and_whole_or_nothing(cbfs, tmp_path):
    path, text = tmp_path / ".env", "export I_A=ab#cd\r\nI_B='x$y\\z'\r\nI_C=a=b\r\n" + f'I_D="{PEM.decode()}"\r\n'
    path.write_text(text + 'I_E="never-closed\r\n', "utf-16", newline="")
    message = cbfs.refusal("secrets", "import", path, "--rewrite", code=2)
    assert ("line 9" in message, "never-closed" in message) == (True, False)
    assert not [row for row in cbfs.json("secrets", "list") if row["key"].startswith("I_")]
    path.write_text(text, "utf-16", newline="")
    path.chmod(0o640)
    cbfs("secrets", "import", path)
    assert cbfs.json("secrets", "import", path, "--rewrite")["unchanged"] == ["I_A", "I_B", "I_C", "I_D"]
    assert (path.read_text("utf-16").count("${I_"), path.stat().st_mode & 0o777) == (4, 0o640)
    assert len(cbfs.json("secrets", "import", path)["skipped"]) == 4
    assert [value_of(cbfs, f"I_{letter}") for letter in "ABCD"] == [b"ab#cd", b"x$y\\z", b"a=b", PEM]


def test_run_masks_returns_the_status_and_starts_nothing_for_an_unknown_key(cbfs, tmp_path):
    cbfs("secrets", "set", "RUN_KEY", input=TOKEN)
    result = cbfs(
        "run",
        "--secret",
        "RUN_KEY",
        "--",
        "sh",
        "-c",
        'echo "K=$RUN_KEY"; echo $RUN_KEY >&2; exit 42',
        expect=42,
        env=AFRESH,
    )
    assert (result.stdout, result.stderr) == (b"K=${RUN_KEY}\n", b"${RUN_KEY}\n")
    assert cbfs.json("secrets", "import", "-", input=result.stdout)["imported"] == {}
    assert "NO_SUCH" in cbfs.refusal(
        "run", "--secret", "RUN_KEY", "--secret", "NO_SUCH", "--", "touch", tmp_path / "ran", code=3
    )
    assert "NO_SUCH" in cbfs.refusal("mount", tmp_path / "mount", "--secret", "NO_SUCH", code=3)
    assert (list(tmp_path.iterdir()), len(cbfs.json("secrets", "audit", "RUN_KEY"))) == ([], 1)


def test_versions_policies_and_attestations(cbfs, tmp_path):
    for value in (b"first", b"second"):
        cbfs("secrets", "set", "V", input=value)
    cbfs("secrets", "set", "V", "--committee-override", "--threshold", "2/3", input=b"third")
    assert value_of(cbfs, "V") == b"third"
    cbfs("secrets", "delete-version", "V", "--version", "3")
    assert [(row["state"], row["committee"]) for row in cbfs.json("secrets", "versions", "V")][1:] == [
        ("active", "account"),
        ("deleted", "own"),
    ]
    assert cbfs.json("secrets", "policy", "V", "--remove-actor", "local")["actors"] == []
    assert "policy" in cbfs.refusal("run", "--secret", "V", "--", "true", code=4)
    cbfs("secrets", "policy", "V", "--own-actors", "--tee-required")
    assert "attestation" in cbfs.refusal("run", "--secret", "V", "--", "true", code=4)
    account = cbfs.json("auth", "status")["account"]
    assert "not what `cbfs tee attest` prints" in cbfs.refusal("tee", "submit", "", code=2)
    assert "no/such/key:" in cbfs.refusal("tee", "attest", account, "--key-file", "no/such/key", code=1)
    attested = cbfs("tee", "attest", account, "--key-file", tmp_path / "attestor")
    cbfs("tee", "trust", attested.stderr.split()[-1].rstrip(b"."))
    cbfs("tee", "submit", attested.stdout.strip())
    assert value_of(cbfs, f"{account}/V") == b"second"
    cbfs("secrets", "delete", "V")
    assert "deleted" in cbfs.refusal("run", "--secret", "V", "--", "true", code=3)


def test_a_proxy_of_ones_own_joins_a_committee_and_leaves_it(new_machine):
    cbfs = new_machine(parameters={"proxy_unbond_period": 0})
    cbfs("secrets", "set", "KEY", input=TOKEN)
    proxy_id = cbfs("proxy", "register", "--data-dir", "own", "--network", "quic://127.0.0.1:1").stdout.decode().strip()
    command = [*cbfs.command, "proxy", "serve", "--data-dir", "own", "--listen", "127.0.0.1:0"]
    with subprocess.Popen(command, env=cbfs.environment | AFRESH, cwd=cbfs.directory, stderr=subprocess.PIPE) as server:
        try:
            assert any(b"is serving" in line for line in server.stderr)
            *embedded, own = cbfs.json("proxy", "status")
            assert (own["proxy_id"], own["status"], own["answers"]) == (proxy_id, "soaking", True)
            cbfs("proxy", "vouch", proxy_id)
            cbfs("proxy", "deregister", embedded[0]["proxy_id"])
            wait_until(lambda: proxy_id in cbfs.json("proxy", "reshare-status")[0]["holders"])
            cbfs("proxy", "drain", "--data-dir", "own")
            wait_until(lambda: proxy_id not in cbfs.json("proxy", "reshare-status")[0]["members"])
            assert b"losing one loses them; add 1 with `cbfs up --proxies 5`" in cbfs("doctor", expect=None).stdout
            assert b"10000 CBY" in cbfs("proxy", "deregister", "--data-dir", "own").stderr
        finally:
            server.send_signal(signal.SIGTERM)
    assert (server.returncode, value_of(cbfs, "KEY")) == (0, TOKEN)
    assert json.loads((cbfs.directory / "own/audit.log").read_text().splitlines()[0])["event"] == "share stored"
    assert b"3 are eligible" in cbfs("proxy", "deregister", embedded[1]["proxy_id"]).stderr
    cbfs("up", "--proxies", "5")
    assert [row["status"] for row in cbfs.json("proxy", "status")].count("active") == 5
