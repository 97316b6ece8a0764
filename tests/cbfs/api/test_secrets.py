import asyncio

import pytest
import trio

import cbfs
from cbfs.home.layout import Home
from cbfs.home.secret_access import release
from cbfs.jobs.attach_option import Attach
from cbfs.jobs.attachments import prepare

pytestmark = pytest.mark.slow


def test_the_client_has_a_method_for_each_secrets_command(client, home, tmp_path):
    secrets = client.secrets
    assert [secrets.set("LIBRARY_KEY", value) for value in ("first-välue", b"second-value")] == [1, 2]
    secrets.delete("LIBRARY_KEY", 2)
    assert release(Home(home), ["LIBRARY_KEY"]) == {"LIBRARY_KEY": "first-välue".encode()}
    assert [each.key for each in secrets.audit("LIBRARY_KEY")] == ["LIBRARY_KEY"]
    assert len(secrets.versions("LIBRARY_KEY")) == 2

    policy = cbfs.Policy(actors=(secrets.local_actor("LIBRARY_KEY"),), hosts=("example.com",))
    secrets.set_policy("LIBRARY_KEY", policy)
    assert secrets.list()["LIBRARY_KEY"].policy == policy
    for bad in (cbfs.Policy(hosts="example.com"), cbfs.Policy(actors=("local",))):
        with pytest.raises(ValueError, match="write a policy"):
            secrets.set_policy("LIBRARY_KEY", bad)
    with pytest.raises(ValueError, match="text or bytes"):
        secrets.set("LIBRARY_KEY", None)

    (file := tmp_path / ".env").write_text("LIBRARY_IMPORT=sk-0123456789abcdef\n")
    assert secrets.import_file(file, rewrite=True).imported == {"LIBRARY_IMPORT": 1}
    assert file.read_text() == "LIBRARY_IMPORT=${LIBRARY_IMPORT}\n"
    with pytest.raises(cbfs.InvalidError, match="does not set OTHER"):
        secrets.import_file(file, only=["OTHER"])
    for key in ("LIBRARY_KEY", "LIBRARY_IMPORT"):
        secrets.delete(key)
        assert key not in secrets.list()


def test_the_runner_works_under_asyncio(home):
    async def main():
        async with cbfs.open_runner_async([], home=home) as runner:
            await runner.start(["sh"], secrets=["OTHER"])

    with pytest.raises(cbfs.SecretsNotDeclaredInManifest) as caught:
        asyncio.run(main())
    assert isinstance(caught.value, PermissionError)


def test_a_write_only_job_leaves_nothing_to_warn_of(home, name, client, recwarn):
    client.create(name, public=True)

    async def main():
        async with cbfs.connect_async(home) as connected:
            await prepare(connected, Attach.parse(f"{name}:new:wo=out", None))

    trio.run(main)
    assert cbfs.UncommittedChangesWarning not in [each.category for each in recwarn]
