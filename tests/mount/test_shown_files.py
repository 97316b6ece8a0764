"""Views, scrubbing and grants with no kernel."""

import random

import pytest

from appliance.mounts.secret_source import AgentSource
from cbfs.codec import Format
from cbfs.errors import IntegrityError, NewerVersionError, UnavailableError
from cbfs.manifest.inode import ROOT, Link
from cbfs.secrets.references import by_key
from mount.fs import content, namespace
from mount.secrets.globs import Globs
from mount.secrets.grants import CHECK_INTERVAL, Grants, Withheld
from mount.secrets.patterns import Fingerprints
from mount.secrets.resolving import Resolver
from mount.secrets.scrubbing import Scrubber
from tests.support.writers import KEY, Shared, Writer

VALUES = {"SHORTER": b"secret-1", "LONGER": b"secret-1-and-more", "X": b"zzzzzzzzzzzzzzzzzzzzzzzzzzzzzz"}


class Source(AgentSource):
    def __init__(self, **more):
        self.answers = {key: (1, value) for key, value in (VALUES | more).items()}
        self._names = by_key(tuple(self.answers))

    async def fetch(self, known):
        return self.answers


class AlwaysCached:
    async def retrying(self, action):
        return action()


async def scrubbed_writer(directory, shared):
    writer, patterns = Writer(shared, directory), {}
    await Grants(Source(), patterns, Fingerprints(directory / "fingerprints", KEY)).refresh()
    return writer, Scrubber(writer.tree, AlwaysCached(), patterns)


@pytest.mark.parametrize("seed", range(12))
async def test_a_file_reads_as_written_whatever_is_done_and_no_commit_holds_a_value(tmp_path, seed):
    choose, shared, model = random.Random(seed), Shared(), bytearray()
    writer, scrubber = await scrubbed_writer(tmp_path, shared)
    number = namespace.create(writer.tree, ROOT, b"f", 0o100644, 0, 0).number
    writer.tree.identities.references[number], scrubber.files.writers[number] = 1, [False]
    for _ in range(150):
        at, action = choose.randint(0, len(model)), choose.random()
        if action < 0.6:
            data = choose.choice([*VALUES.values(), b"secret-", b"1", b"-and-more", b"..", b"\n"])
            at = len(model) if action < 0.35 else at
            model[at : at + len(data)] = data
            scrubber.files.write(number, at, data)
        elif action < 0.7:
            del model[at:]
            scrubber.files.truncate(number, at)
        elif not (writer.state.frozen or writer.update) and writer.state.draft.changes:
            await scrubber.freeze(whole=action < 0.8)
        else:
            writer.step()
        assert (scrubber.files.size(writer.tree.inode(number)), scrubber.files.read(number, 0, 10**6)) == (
            len(model),
            model,
        )
        assert scrubber.files.read(number, at, 9) == model[at : at + 9]
    committed = repr(shared.contents())
    assert len(shared.commits) > 3
    assert not any(value.decode() in committed for value in VALUES.values())


@pytest.mark.parametrize("seed", range(12))
async def test_lines_written_back_regain_their_placeholders_wherever_the_syncs_fall(tmp_path, seed):
    choose, source, patterns = random.Random(seed), Source(PIN=b"4711"), {}
    writer, grants = Writer(Shared(), tmp_path), Grants(source, patterns, Fingerprints(tmp_path / "fingerprints", KEY))
    await grants.refresh()
    tree, scrubber = writer.tree, Scrubber(writer.tree, AlwaysCached(), patterns)
    resolver, files = Resolver(tree, scrubber, grants, Globs([])), scrubber.files
    text = b"A=$<X>\nB=${PIN}/${LONGER}:${PIN}\nplain\nC=${PIN}\nD=${X}${SHORTER}!\n"
    number = namespace.create(tree, ROOT, b".env", 0o100644, 0, 0).number
    content.write(tree, number, 0, text)
    for _ in range(5):
        resolver.update(number)
        shown, at = files.read(number, 0, 999), 0
        assert b"$" not in shown
        number = namespace.create(tree, ROOT, b"new", 0o100644, 0, 0).number
        tree.identities.references[number], files.writers[number] = 1, [False]
        renamed_at = choose.choice([0, choose.randrange(len(shown)), len(shown)])
        for end in sorted({renamed_at, len(shown), *choose.sample(range(len(shown)), 6)}):
            at += files.write(number, at, shown[at:end]) if end else 0
            await scrubber.freeze(whole=False)
            while writer.state.frozen or writer.update:
                writer.step()
            if end == renamed_at:
                namespace.rename(tree, Link(ROOT, b"new"), Link(ROOT, b".env"), 0)
        del files.writers[number]
        scrubber.scrub(tree.inode(number))
        assert (content.read(tree, number, 0, 999), files.read(number, 0, 999)) == (text, shown)


async def test_the_end_that_a_freeze_leaves_out_survives_a_crash_and_causes_no_idle_commit(tmp_path):
    shared = Shared()
    writer, scrubber = await scrubbed_writer(tmp_path, shared)
    number = namespace.create(writer.tree, ROOT, b"f", 0o100644, 0, 0).number
    writer.tree.identities.references[number], scrubber.files.writers[number] = 1, [False]
    content.write(writer.tree, number, 0, b"key secret-")
    await scrubber.freeze(whole=False)
    assert (writer.state.frozen.draft.inode(number).size, scrubber.has_new_changes()) == (4, False)
    assert content.read(Writer(shared, tmp_path).tree, number, 0, 99) == b"key secret-"
    del scrubber.files.writers[number]
    assert scrubber.has_new_changes()


async def test_a_value_that_the_ledger_has_not_confirmed_for_a_minute_is_withheld(tmp_path):
    source, now = Source(), [0]
    grants = Grants(source, {}, Fingerprints(tmp_path / "fingerprints", KEY), lambda: now[0])
    await grants.refresh()
    source.answers = {"X": UnavailableError("X cannot be released")}
    now[0] = 3000 * CHECK_INTERVAL
    await grants.refresh()
    assert list(grants.values(["X"]).values()) == [VALUES["X"]]
    now[0] = 60_000
    with pytest.raises(Withheld):
        grants.values(["X"])
    assert not any(VALUES["X"] in needle.anchor for needle in Fingerprints(tmp_path / "fingerprints", KEY).load())


async def test_a_value_whose_release_took_a_minute_is_confirmed_again_and_shown(tmp_path):
    now = [0]

    class Slow(Source):
        async def fetch(self, known):
            now[0] += 0 if all(known.values()) else 60_000
            return self.answers

    grants = Grants(Slow(), {}, Fingerprints(tmp_path / "fingerprints", KEY), lambda: now[0])
    await grants.refresh()
    assert list(grants.values(["X"]).values()) == [VALUES["X"]]


def test_fingerprints_of_a_newer_release_are_not_called_damaged(tmp_path):
    fingerprints = Fingerprints(tmp_path / "fingerprints", KEY)
    (tmp_path / "fingerprints").write_bytes(Format(bytes).dump(fingerprints._sealer.seal(b"\x63", b"")))
    with pytest.raises(NewerVersionError):
        fingerprints.load()
    (tmp_path / "fingerprints").write_bytes(b"\x63")
    with pytest.raises(IntegrityError, match="damaged"):
        fingerprints.load()


@pytest.mark.parametrize(
    ("glob", "matching", "others"),
    [
        ("*.json", "a.json x/y/a.json .env", "a.json/b .env.sample example.env .env.local.example"),
        ("config/*.yaml", "config/a.yaml", "x/config/a.yaml config/x/a.yaml"),
        ("config/**/*.toml", "config/a.toml config/x/y/a.toml", "a.toml"),
        ("secrets/", "secrets/a x/secrets/y/b", "secrets"),
        ("!.env.test", ".env.prod", ".env.test"),
        (".env.example", ".env.example", ".env.sample"),
    ],
)
def test_globs(glob, matching, others):
    globs = Globs([glob])
    assert [path for path in (matching + " " + others).split() if globs.matches(path.encode())] == matching.split()
    assert all(globs.could_match(path.rpartition("/")[2].encode()) for path in matching.split())
