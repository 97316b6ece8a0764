"""A program written against the documents of release 9ee9623. Its imports and calls must never be brought up to date.

It takes the URL of a server that echoes the Authorization header. CBFS_HOME has API_KEY and a runner that allows `sh`.
"""

# isort: skip_file
import io
import json
import os
import pickle
import sys
from pathlib import Path

import trio

import cbfs
from appliance.jobs.requests import Terms
from appliance.scripting import (
    JobFailed,
    SecretsNotApplicableHere,
    SecretsNotDeclaredInManifest,
    connect,
    connect_async,
    open_runner,
    open_runner_async,
)
from cbfs.transport.endpoint import Endpoint, Fingerprint
from cbss_agent.chain.entitlements import CreateRole, pool_membership
from cbss_agent.chain.secrets import Policy
from cbss_agent.owner.secrets import Secrets


def raises(kind, action, *arguments, **keywords):
    try:
        action(*arguments, **keywords)
    except kind:
        return True
    return False


def use_volumes():
    with connect() as client:
        volume = client.open("workspace")
        volume.put("results/summary.txt", b"done\n")
        volume.commit()

        volume = client.create("program", public=True, erasure="2+1", quota=2**30, reserve=0)
        assert isinstance(client, cbfs.BlockingClient)
        assert isinstance(volume, cbfs.BlockingVolume)
        volume.put("a/file", io.BytesIO(b"one\n"), mode=0o600, mtime_ns=5)
        volume.put("a/chunks", [b"x", b"y"])
        first = volume.commit("first")
        volume.download("a", "fetched")
        volume.upload("fetched", "b")
        volume.put("a/file", b"two\n")
        volume.remove("b", recursive=True)
        assert volume.commit().number == first.number + 1
        assert [entry.path for entry in volume.list("", recursive=True)] == ["a", "a/chunks", "a/file"]
        assert (volume.stat("a/file").size, b"".join(volume.stream("a/chunks"))) == (4, b"xy")
        assert volume.verify(repair=True).healthy
        assert raises(cbfs.NotFoundError, volume.get, "absent")
        assert raises(cbfs.ConflictError, client.create, "program")

        history = client.history("program")
        history.create_snapshot("then", "HEAD~1")
        assert [each.name for each in history.snapshots()] == ["then"]
        assert history.resolve("then") == first.number
        assert history.open("then").stat("a/file").mtime_ns == 5
        assert [change.path for change in history.diff("then", "HEAD")] == ["a/file"]
        assert [b"+two" in text for _, text in history.patch("then", "HEAD")] == [True]
        history.restore("then", "a/file", message="back")
        assert next(history.log(limit=1)).message == "back"
        history.delete_snapshot("then")

        client.delete("program")
        client.undelete("program")
        client.top_up("program", 1)
        return str(next(each.owner for each in client.volumes() if each.volume_name == "program"))


def read_as_a_stranger(owner):
    servers = json.loads(Path(os.environ["CBFS_HOME"], "connection.json").read_text())["ledgers"]
    endpoints = [Endpoint(each["host"], each["port"], Fingerprint.parse(each["fingerprint"])) for each in servers]
    with cbfs.blocking(cbfs.Client.connect(lambda: endpoints, None)) as client:
        assert client.open("program", owner=owner, read_only=True).get("a/file") == b"one\n"


def run_jobs(url):
    with open_runner(["API_KEY"]) as runner:
        response = runner.http("GET", url, headers={"Authorization": "Bearer ${API_KEY}"}, secrets=["API_KEY"])
        assert (response.status, response.json()) == (200, "Bearer ${API_KEY}")
        result = runner.result(runner.start(["sh", "-c", "cat; exit 3"], stdin=b"in", wall_time=Terms().wall_time))
        assert (result["status"], result["stdout"], result["stderr"]) == (3, "in", "")
        assert raises(SecretsNotDeclaredInManifest, runner.http, "GET", url, secrets=["OTHER"])
        assert raises(SecretsNotApplicableHere, runner.llm, secrets=["API_KEY"])
        assert raises(JobFailed, runner.result, runner.start(["sh", "-c", "echo ${API_KEY}"]))


async def use_trio():
    async with connect_async() as client:
        assert isinstance(client, cbfs.Client)
        volume, history = await client.open("workspace"), await client.history("workspace")
        assert isinstance(volume, cbfs.Volume)
        assert isinstance(history, cbfs.History)
        assert [chunk async for chunk in volume.stream("results/summary.txt")] == [b"done\n"]
        assert [entry.number async for entry in history.log(limit=1)] == [volume.head.number]

        secrets = Secrets(client)
        await secrets.set("FROM_PYTHON", b"first value")
        assert await secrets.set_all({"FROM_PYTHON": b"second value"}) == {"FROM_PYTHON": 2}
        await secrets.set_policy("FROM_PYTHON", Policy(tee_required=True))
        assert (await secrets.list())["FROM_PYTHON"].policy.tee_required
        assert [each.version for each in await secrets.versions("FROM_PYTHON")] == [1, 2]
        assert await secrets.audit("FROM_PYTHON") == []
        await secrets.delete("FROM_PYTHON")
        await client.ledger.submit(CreateRole(b"role", (pool_membership(volume.info.owner + b"pool"),)))

    async with open_runner_async() as runner:
        assert (await runner.result(await runner.start(["sh", "-c", "echo hi"])))["stdout"] == "hi\n"


if __name__ == "__main__":
    read_as_a_stranger(use_volumes())
    run_jobs(sys.argv[1])
    trio.run(use_trio)
    assert pickle.loads(b"cappliance.jobs.requests\nTerms\n(tR.") == Terms()
