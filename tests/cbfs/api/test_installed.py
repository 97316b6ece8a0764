"""What a user's program meets: its own modules, its type checker, and a home that is not running."""

import os
import shutil
import sys
import zipfile

import pytest

from tests.support.machine import ROOT, run

pytestmark = pytest.mark.slow

_OURS = ("appliance", "ledger", "mount", "relay")

_BESIDE_ITS_OWN_MODULES = """
import os, sys
sys.path.insert(1, sys.argv[1])
import cbfs
assert cbfs.__file__.startswith(sys.argv[1]) and "trio" not in sys.modules
import fsspec
for name in cbfs.__all__:
    getattr(cbfs, name)
with cbfs.connect() as client, cbfs.open_runner() as runner:
    with fsspec.open("cbfs://workspace/hello", "w") as file:
        file.write("hi")
    print(client.open("workspace").get("hello"), client.secrets.set("KEY", "a long value"))
assert not [name for name in sys.modules if name.partition(".")[0] in ("appliance", "ledger", "mount", "relay")]
import appliance, ledger, mount, relay
print(ledger.OWNER)
os.environ["CBFS_PASSPHRASE"] = "wrong"
try:
    cbfs.connect()
except cbfs.AuthError as error:
    print(isinstance(error, PermissionError))
"""


def test_a_script_beside_modules_with_our_names_makes_a_home_from_a_wheel(new_machine, tmp_path):
    source, installed, project = (tmp_path / each for each in ("source", "installed", "project"))
    left_out = shutil.ignore_patterns(".*", "tests", "bench", "docs", "build", "*.egg-info", "__pycache__")
    shutil.copytree(ROOT, source, symlinks=True, ignore=left_out)
    run([sys.executable, "-c", "import setuptools.build_meta as backend; backend.build_wheel('.')"], cwd=source)
    zipfile.ZipFile(next(source.glob("*.whl"))).extractall(installed)
    project.mkdir()
    for name in _OURS:
        (project / f"{name}.py").write_text("OWNER = 'the user'\n")
    (project / "script.py").write_text(_BESIDE_ITS_OWN_MODULES)
    machine = new_machine(CBFS_PASSPHRASE="right")
    environment = machine.environment | {"PYTHONPATH": str(project)}
    result = run([sys.executable, "script.py", installed], cwd=project, env=environment)
    assert result.stdout == b"b'hi' 1\nthe user\nTrue\n"
    assert b"Back up" in result.stderr


def test_without_fsspec_the_error_names_the_extra():
    script = (
        "import sys; sys.modules['fsspec'] = None\ntry: import cbfs.api.filesystem\nexcept ImportError as e: print(e)"
    )
    assert run([sys.executable, "-c", script]).stdout.endswith(b"pip install 'cbfs[fsspec]'\n")


_TYPED = """
from typing import assert_type
import cbfs

with cbfs.connect() as client, cbfs.open_runner(["KEY"]) as runner:
    volume = client.open("workspace", read_only=True)
    assert_type(volume.get("a", offset=1), bytes)
    assert_type(volume.open("a").read(), str)
    assert_type(volume.open("a", "rb").read(), bytes)
    assert_type(next(client.history("workspace").log(limit=1)), cbfs.LogEntry)
    assert_type(client.secrets.set("KEY", "value", policy=cbfs.Policy()), int)
    assert_type(runner.http("GET", "url"), cbfs.Response)
    volume.mkdir("a", parent=True)  # type: ignore[call-arg]
    cbfs.conect()  # type: ignore[attr-defined]

async def main() -> None:
    async with cbfs.connect_async() as client:
        volume = await client.open("workspace")
        assert_type(await (await volume.open("a", "rb")).read(), bytes)
        assert_type(await anext(volume.stream("a")), bytes)
        await volume.rename("a", 1)  # type: ignore[arg-type]
"""


def test_a_type_checker_sees_the_signatures_of_both_forms(tmp_path):
    (script := tmp_path / "script.py").write_text(_TYPED)
    # Other packages' types do not reach the API, and reading them would take most of the time.
    options = ["--strict", "--config-file=", "--no-site-packages", "--follow-imports=silent", "--cache-dir", os.devnull]
    result = run([sys.executable, "-m", "mypy", *options, script], cwd=ROOT, expect=None)
    assert result.stdout.startswith(b"Success"), result.stdout.decode()
