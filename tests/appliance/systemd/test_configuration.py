import dataclasses
from pathlib import Path

import click
import pytest
from click.testing import CliRunner

from appliance.cli.server_options import daemon_options
from appliance.cluster.settings.configuration import Configuration, load
from appliance.cluster.settings.keys import KEYS
from cbfs.errors import InvalidError

JOIN = "cbfs1" + "secret" * 12


@pytest.fixture(autouse=True)
def handed(tmp_path, monkeypatch):
    (tmp_path / "handed").mkdir()
    monkeypatch.setenv("CREDENTIALS_DIRECTORY", str(tmp_path / "handed"))
    monkeypatch.setenv("STATE_DIRECTORY", "/state:/other")
    return tmp_path / "handed"


@pytest.fixture
def read(tmp_path):
    def read(text, role="relay", encoding="utf-8", **flags):
        (tmp_path / "server.toml").write_bytes(text.encode(encoding))
        return load(role, str(tmp_path / "server.toml"), flags)

    return read


def test_every_key_is_a_field():
    assert {field.name for field in dataclasses.fields(Configuration)} ^ set(KEYS) == {"role", "join_file"}


@pytest.mark.parametrize(
    ("role", "port", "metrics"),
    [("relay", 9600, 9600), ("proxy", 9601, 9601), ("ledger", 9500, 9501), ("runner", 9700, 9700)],
)
def test_the_defaults_stay_on_loopback(role, port, metrics):
    local = "127.0.0.1"
    assert load(role, None, {}) == Configuration(role, Path("/state"), (local, port), local, (local, metrics))
    assert load(role, None, {"listen": "0.0.0.0:0", "advertise": "a.example"}).metrics == (local, 0)


def test_a_missing_directory_or_file_is_named(monkeypatch, tmp_path):
    monkeypatch.delenv("STATE_DIRECTORY")
    with pytest.raises(InvalidError, match=r"^data_dir: .*--data-dir"):
        load("relay", None, {})
    with pytest.raises(InvalidError, match=r"absent\.toml: cannot read"):
        load("relay", str(tmp_path / "absent.toml"), {})


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_a_file_is_read_however_it_was_saved(read, tmp_path, encoding):
    text = 'data_dir = "dätä"\r\ncapacity = "2g"\r\npeer_bytes = 4096\r\nmetrics = "off"\r\nlisten = "[::1]:7"\r\n'
    expected = Configuration("relay", tmp_path / "dätä", ("::1", 7), "::1", capacity=2 * 2**30, peer_bytes=4096)
    assert read(text, encoding=encoding) == expected


def test_flags_win_and_their_paths_start_from_the_working_directory(read):
    text = 'data_dir = "a"\nregion = "eu"\npeer_requests = 5\njoin_file = "absent"'
    found = read(text, data_dir="b", region=None, peer_requests="7", join=JOIN)
    assert (found.data_dir, found.region, found.peer_requests, found.join) == (Path.cwd() / "b", "eu", 7, JOIN)
    assert JOIN not in repr(found)


def test_the_join_string_comes_from_a_file_or_else_a_credential(read, tmp_path, handed):
    (handed / "join").write_text("\n")
    assert read("").join is None
    (handed / "join").write_text("handed\n")
    assert read("").join == "handed"
    (tmp_path / "join").write_text(f" {JOIN}\r\n", encoding="utf-16")
    assert read('join_file = "join"').join == JOIN


def test_a_bare_name_means_a_credential_if_there_is_one(read, tmp_path, handed):
    for path in (handed / "key", tmp_path / "key", tmp_path / "cert"):
        path.write_text("PEM")
    found = read('etcd = ["https://a:2379"]\netcd_key = "key"\netcd_cert = "cert"', "ledger", etcd=())
    assert (found.etcd, found.etcd_key, found.etcd_cert) == (("https://a:2379",), handed / "key", tmp_path / "cert")


@pytest.mark.parametrize(
    ("role", "text", "expected"),
    [
        ("relay", "capcity = 1", "capcity: unknown key; did you mean capacity?"),
        ("relay", "zzz = 1", "zzz: unknown key; a relay takes data_dir"),
        ("proxy", "capacity = 1", "capacity: this key is for a relay, not for a proxy"),
        ("relay", "[relay]\ncapacity = 1", "relay: the file has no sections"),
        ("relay", "capacity = true", "capacity: takes a size"),
        ("relay", "capacity = -1", "capacity: '-1' is not a size"),
        ("relay", "listen = 9600", 'listen: takes "HOST:PORT"'),
        ("relay", 'listen = "host"', "listen: 'host' is not an address"),
        ("relay", 'listen = "10.0.0.256:1"', "listen: '10.0.0.256' is not a host"),
        ("relay", 'listen = "[::]:1"', "advertise: it listens on ::"),
        ("relay", 'advertise = "0.0.0.0"', "advertise: nobody can connect"),
        ("relay", 'advertise = "host:1"', "advertise: 'host:1' is not a host"),
        ("relay", 'peer_requests = "3"', "peer_requests: takes a whole number without quotes, not text"),
        ("relay", "peer_requests = 0", "peer_requests: 0 is out of range"),
        ("relay", 'region = "europe"', "region: 'europe' is not a region"),
        ("relay", 'log_level = "loud"', "log_level: 'loud' is not a level"),
        ("relay", 'data_dir = ""', "data_dir: is not a path"),
        ("relay", f"\njoin = {JOIN}", "not valid TOML: Invalid value (at line 2"),
        ("relay", f'\njoin = "{JOIN}', "not valid TOML: Unterminated string (at line 2"),
        ("relay", f'join = ["{JOIN}"]', "join: takes text in quotes, not a list"),
        ("relay", f'join_file = "{JOIN}"', "join_file: cannot read the file"),
        ("relay", f'join = "{JOIN}"\njoin_file = "a"', "join_file: join is given too"),
        ("relay", f"{JOIN} = 1", "a key of 77 characters: unknown key"),
        ("ledger", 'etcd = ["http://a", "b:2379"]', "etcd: entry 2 is not"),
        ("ledger", 'etcd_ca = "absent"', "etcd_ca: cannot read"),
        ("ledger", 'etcd_cert = "server.toml"', "etcd_key: etcd_cert is of no use without it"),
        ("ledger", 'listen = "a:65535"', "metrics: there is no port after"),
    ],
)
def test_an_error_names_the_file_and_the_key_and_never_the_join_string(read, tmp_path, role, text, expected):
    with pytest.raises(InvalidError) as raised:
        read(text, role)
    assert str(raised.value).startswith(f"{tmp_path / 'server.toml'}: {expected}")
    assert JOIN not in str(raised.value)


def test_a_command_gets_the_flags_of_its_role():
    @click.command()
    @daemon_options("ledger")
    def serve(**flags):
        click.echo(load("ledger", flags.pop("config"), flags).etcd)

    assert CliRunner().invoke(serve, "--etcd http://a --etcd http://b").output == "('http://a', 'http://b')\n"
    assert CliRunner().invoke(serve, "--capacity 1g").exit_code == 2
    assert str(CliRunner().invoke(serve, "--listen 7").exception).startswith("--listen: ")
