"""Commands that take a short cut, through the key agent or through the mounts' caches."""

from appliance.cli import forks
from appliance.cli.place import Place
from appliance.home import key_agent
from appliance.processes.clients import run_with_client
from cbfs.chain.names import LATEST
from cbfs.local.daemon import Daemon
from tests.support.attaching import PATIENT, hire
from tests.support.grid import open_grid

LISTING_IMPORTS = {"PYTHONPROFILEIMPORTTIME": "1"}


def imported(result):
    return {line.rpartition("|")[2].strip() for line in result.stderr.decode().splitlines()}


def test_fork_create_loads_no_event_loop_and_diff_no_transport(cbfs, mount):
    volume = ("--volume", mount.volume)
    (mount / "unsent").write_text("taken in\n" * 100)
    modules = imported(cbfs("fork", "create", "try", *volume, env=LISTING_IMPORTS))
    assert modules & {"click", "trio"} == {"click"}
    assert "try" in cbfs.refusal("fork", "create", "try", *volume, code=7)

    fork = cbfs.mount("--fork", "try", volume=mount.volume)
    fork.shell("echo more >> unsent")
    for sharing in ("on", "off"):
        result = cbfs(
            "diff", "HEAD~1", "-p", "--fork", "try", *volume, env=LISTING_IMPORTS | {"CBFS_CACHE_SHARING": sharing}
        )
        assert b" taken in\n+more\n" in result.stdout
        assert ("qh3" in imported(result)) == (sharing == "off")


def test_a_fork_is_the_same_when_the_key_agent_is_too_old_to_make_it(cbfs, volume, monkeypatch):
    call = Daemon.call

    def call_older(self, operation, *arguments, **options):
        return call(self, operation.replace("create_fork", "unknown"), *arguments, **options)

    cbfs("put", "-", "file", "--volume", volume, input=b"text")
    quick = cbfs.json("fork", "create", "quick", "--volume", volume)
    monkeypatch.setattr(Daemon, "call", call_older)
    monkeypatch.setattr(forks, "with_client", run_with_client)
    slow = forks._create(cbfs.home, Place(volume, True), "slow", LATEST)
    assert list(slow) == list(quick)
    assert {name for name in quick if quick[name] != slow[name]} <= {"name", "created_at_ms", "changed_at_ms"}


async def test_the_key_agent_does_not_fork_a_runners_commit_that_nobody_has_checked(tmp_path):
    async with open_grid(tmp_path, **PATIENT) as grid, hire(grid) as runner:
        volume = await grid.client.create("data")
        await volume.put("out/first", b"the owner's")
        await volume.commit()
        job = await runner.open(await runner.attached("out"))
        await job.put("out/second", b"the runner's")
        await job.commit()
        assert await key_agent._create_fork(grid.client, {"head": "data", "name": "try"}) == {}
        await grid.client.open("data")
        assert (await key_agent._create_fork(grid.client, {"head": "data", "name": "try"}))["origin"] == 2
