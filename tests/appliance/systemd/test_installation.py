import re
import shutil
import sys
import zipfile
from functools import cache

import pytest

from appliance.cluster.settings.configuration import load
from appliance.cluster.settings.keys import keys_of
from tests.support.machine import ROOT, Machine, run

UNITS = [f"cbfs-{name}.service" for name in ("agent", "ledger", "mount@", "proxy", "relay@", "runner")]
needs_systemd = pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="systemd-analyze is not installed")


@pytest.fixture
def machine(tmp_path):
    """Its `cbfs` lies where a unit has to quote it, and where a server's sandbox would hide it."""
    program = tmp_path / "my 100% own/cbfs"
    program.parent.mkdir()
    program.write_text(f"#!{sys.executable}\nfrom appliance.cli import main\nmain()\n")
    program.chmod(0o755)
    made = Machine(tmp_path, command=[program])
    made("systemd", "install", "--root", "root", "--user", "daemon", umask=0o077)
    return made


@needs_systemd
def test_the_installed_units_verify_and_the_servers_are_confined(machine):
    units = machine.directory / "root/etc/systemd/system"
    assert sorted(path.name for path in units.iterdir()) == UNITS
    instances = [units / name.replace("@", r"@mnt-my\x2dwork") for name in UNITS]
    result = run(["systemd-analyze", "verify", *instances])
    assert result.stdout + result.stderr == b""
    for name in ("ledger", "proxy", "relay@1"):
        run(["systemd-analyze", "security", "--offline=true", "--threshold=15", units / f"cbfs-{name}.service"])
    mount = (units / "cbfs-mount@.service").read_text()
    assert f'ExecStart="{machine.directory}/my 100%% own/cbfs" mount' in mount
    assert "\nUser=daemon\n" in mount
    assert not re.search(r"(?m)^(Private|Protect|NoNewPrivileges|SystemCall|Restrict)", mount)


def settings(unit, name):
    return re.findall(rf"(?m)^{name}=(.*)", (ROOT / f"systemd/cbfs-{unit}.service").read_text())


@cache
def system_calls(name):
    if not name.startswith("@"):
        return {name}
    members = re.findall(r"(?m)^ +([@\w-]+)$", run(["systemd-analyze", "syscall-filter", name]).stdout.decode())
    return set().union(*map(system_calls, members))


@needs_systemd
def test_the_units_let_their_daemons_look_after_their_children():
    allowed = set()
    for line in settings("agent", "SystemCallFilter"):
        named = set().union(*map(system_calls, line.removeprefix("~").split()))
        allowed = allowed - named if line.startswith("~") else allowed | named
    assert {"pidfd_open", "prctl", "sched_setaffinity", "setpriority", "setrlimit", "setsid"} <= allowed
    for unit in ("agent", "mount@", "runner"):
        assert settings(unit, "OOMPolicy") == ["continue"]
    # Each of these implies NoNewPrivileges, or covers a part of /proc, after which bubblewrap cannot mount its own.
    breaking = r"DynamicUser|NoNew\w+|Lock\w+|MemoryDeny\w+|Private(?:Devices|Users)|Restrict\w+|SystemCall\w+"
    assert not settings("runner", rf"(?:{breaking}|Protect(?:Clock|Hostname|Kernel\w+))")


def test_a_mount_stops_before_the_agent_and_never_because_of_it():
    assert "cbfs-agent.service" in settings("mount@", "After")[0].split()
    assert not settings("mount@", "(?:Requires|Requisite|BindsTo|PartOf|StopPropagatedFrom)")


def test_the_examples_are_readable_valid_and_never_overwritten(machine, monkeypatch):
    monkeypatch.setenv("STATE_DIRECTORY", "/state")
    directory = machine.directory / "root/etc/cbfs"
    assert directory.stat().st_mode & 0o777 == 0o755
    for role, name in (("relay", "relay-1.toml"), ("proxy", "proxy.toml"), ("ledger", "ledger.toml")):
        assert (directory / name).stat().st_mode & 0o777 == 0o644
        text = (directory / name).read_text()
        assert set(re.findall(r"(?m)^#(\w+) =", text)) <= {key.name for key in keys_of(role)}
        (directory / name).write_text(re.sub(r"(?m)^#(?=\w+ =)(?!etcd_)", "", text))
    machine("systemd", "install", "--root", "root")
    assert load("relay", str(directory / "relay-1.toml"), {}).capacity == 500 * 2**30
    assert load("proxy", str(directory / "proxy.toml"), {}).advertise == "host.example.org"
    assert len(load("ledger", str(directory / "ledger.toml"), {}).etcd) == 2


def test_uninstalling_removes_only_what_installing_wrote(machine):
    root = machine.directory / "root"
    units = root / "etc/systemd/system"
    (units / "cbfs-proxy.service").write_text("my own")
    (units / "multi-user.target.wants").mkdir()
    (units / "multi-user.target.wants/cbfs-relay@1.service").symlink_to(units / "cbfs-relay@.service")
    assert b"Kept" in machine("systemd", "install", "--root", root).stderr
    machine("systemd", "uninstall", "--root", root)
    left = {path.name for path in root.rglob("*") if not path.is_dir()}
    assert left == {"cbfs-proxy.service", "environment", "ledger.toml", "proxy.toml", "relay-1.toml", "runner.toml"}
    assert "not a user's name" in machine.refusal("systemd", "install", "--root", root, "--user", "a\nb", code=2)


def test_a_wheel_holds_the_units_and_no_package_named_systemd(tmp_path):
    source = tmp_path / "source"
    for name in ("appliance", "systemd"):
        shutil.copytree(ROOT / name, source / name, symlinks=True, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    # By way of a source distribution, which must not lose the files behind the link either.
    run([sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path, source], cwd=tmp_path)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert not [name for name in wheel.namelist() if name.startswith("systemd")]
        for shipped in (ROOT / "systemd").iterdir():
            assert wheel.read(f"appliance/systemd/units/{shipped.name}") == shipped.read_bytes()
