"""What can be read from a tree without starting anything: commands, settings, mount options, units and routes."""

import dataclasses
import json
import os
import re
import shlex
import tempfile
from contextlib import suppress
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from unittest import mock

import click

from appliance import cli
from cbfs import CbfsError

_ROLES = ("ledger", "proxy", "relay", "runner")
_SETTINGS = {
    "data_dir": "/data",
    "listen": "127.0.0.2:7",
    "advertise": "host.example.org",
    "metrics": "off",
    "join": "cbfs-inline",
    "join_file": "file",
    "log_level": "debug",
    "capacity": "500GiB",
    "region": "eu",
    "peer_connections": 3,
    "peer_requests": 4,
    "peer_bytes": "5 MB",
    "etcd": ["https://db.example.org:2379"],
    "etcd_ca": "file",
    "etcd_cert": "file",
    "etcd_key": "file",
    "allow_command": ["sh"],
    "mcp_server": ["a=b"],
    "allow_network": ["10.1.0.0/16"],
    "expose": ["/usr"],
    "isolation": "files",
    "account": ["0x" + "1" * 40],
    "jobs": 2,
    "price": 6,
}
_MOUNT_OPTIONS = """
    home=/h run_as=alice setuid=alice passphrase_file=/p ro allow_other cache_dir=/c cache_size=2g sync_interval=9s
    prefix=a at=3 secret=A,secret=B resolve=a,resolve=b noexec _netdev nofail noauto user x-systemd.after=a suid dev
    atime noatime relatime strictatime defaults rw
"""
_PROGRAMS = ("appliance.cli", "appliance.daemons", "bench", "bench.soak", "bench.survival", "tests.fuzz")
_DEVELOPERS_VARIABLES = {"CBFS_PYTHON": "scripts/setup/*", "CBFS_TEST_FRESH": "tests/support/*.py"}


def _internal(*places):
    """A module that is not offered, and so may move. Each release's place for it is listed, newest first."""
    for place in places[:-1]:
        with suppress(ModuleNotFoundError):
            return import_module(place)
    return import_module(places[-1])


def _parameter_facts(parameter):
    info = parameter.to_info_dict()
    facts = ["flag" if info.get("is_flag") else "takes any number" if info["nargs"] < 0 else f"takes {info['nargs']}"]
    facts += ["repeats"] * parameter.multiple + [f"choice {each}" for each in info["type"].get("choices", ())]
    return facts + [f"default {info['default']!r}"] * (not parameter.required)


def commands(command=None, name="cbfs", parent=None):
    """An argument is named by its position, as `<1>`."""
    command = command or cli.cbfs
    context = click.Context(command, parent, **command.context_settings)
    subjects, needed, position = {}, [], 0
    for parameter in command.get_params(context):
        if isinstance(parameter, click.Argument):
            spellings = [f"<{(position := position + 1)}>"]
        else:
            spellings = sorted(parameter.opts, key=len, reverse=True) + parameter.secondary_opts
        needed += spellings[:1] * parameter.required
        if spellings[0] != "--help":
            subjects[f"{name} {spellings[0]}"] = _parameter_facts(parameter) + [f"or {each}" for each in spellings[1:]]
    subjects[name] = [" ".join(["needs", *(needed or ["nothing"])]), *command.get_help_option_names(context)]
    subjects[name][1:] = sorted(subjects[name][1:])
    subjects[name] += ["leaves later flags to its program"] * (not context.allow_interspersed_args and bool(position))
    for each in command.list_commands(context) if isinstance(command, click.Group) else ():
        subjects |= commands(command.get_command(context, each), f"{name} {each}", context)
    return subjects


def _settings(directory):
    load = _internal("appliance.cluster.settings.configuration", "appliance.service.configuration").load
    (directory / "file").write_text("cbfs-from-a-file")

    def loaded(role, key, given):
        (path := directory / "server.toml").write_text("".join(f"{n} = {json.dumps(v)}\n" for n, v in given.items()))
        value = getattr(load(role, str(path), {}), key.removesuffix("_file"))
        return json.dumps(value, default=str).replace(str(directory), ".")

    for role in _ROLES:
        for key, value in _SETTINGS.items():
            partner = {"etcd_cert": "file", "etcd_key": "file"} if key in ("etcd_cert", "etcd_key") else {}
            with suppress(CbfsError):
                read = f"reads {json.dumps(value)} as {loaded(role, key, {key: value, **partner})}"
                yield f"{role}.toml {key}", [f"default {loaded(role, key, {})}", read]


def _mount_options():
    parse = _internal("appliance.systemd.mount_options", "appliance.service.mount_options").parse
    plain = dataclasses.asdict(parse(["workspace", "/mnt"]))
    for arguments in (
        *(f"workspace -o {each}" for each in _MOUNT_OPTIONS.split()),
        "cbfs:data",
        "workspace -s -o sync",
    ):
        with suppress(CbfsError):
            request = dataclasses.asdict(parse([*arguments.split(), "/mnt"]))
            changed = {name: value for name, value in request.items() if value != plain[name]}
            yield f"mount -t fuse.cbfs {arguments}", [f"sets {json.dumps(changed)}"]


def _is_accepted(line):
    command, context = cli.cbfs, None
    words = shlex.split(line.replace("$OPTIONS", "--volume data --cache-size 20GiB"))[1:]
    try:
        while isinstance(command, click.Group):
            _, command, words = command.resolve_command(context := click.Context(command, context), words)
        command.make_context(command.name, words, context)
    except (click.UsageError, CbfsError):
        return False
    return True


def _units(root, released):
    """Units that an earlier release installed stay as they are when the program is updated."""
    lines = {subject for subject in released if subject.startswith("ExecStart=")}
    for path in root.glob("systemd/*"):
        yield f"systemd/{path.name}", []
        lines.update(re.findall(r"^ExecStart=.*", path.read_text(), re.MULTILINE))
    yield from ((line, ["is accepted"]) for line in lines if _is_accepted(line))


def _routes():
    import_module("ledger.routes")
    for route in _internal("ledger.calls").ROUTES:
        yield f"{route.method} {re.sub(r'[(][^)]*[)]', '*', route.pattern.pattern)}", []


def _for_developers(root):
    for name in _PROGRAMS:
        if (spec := find_spec(name)) and (not spec.submodule_search_locations or find_spec(f"{name}.__main__")):
            yield f"python -m {name}", []
    for name, pattern in _DEVELOPERS_VARIABLES.items():
        if any(name in path.read_text() for path in root.glob(pattern)):
            yield f"${name}", []


def configuration(root, released=()):
    with tempfile.TemporaryDirectory() as directory, mock.patch.dict(os.environ, STATE_DIRECTORY="/state"):
        settings = list(_settings(Path(directory)))
    return dict([*settings, *_mount_options(), *_units(root, released), *_routes(), *_for_developers(root)])
