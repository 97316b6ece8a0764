import itertools
import json
import os
import tomllib

import pytest
import yaml
from dotenv import dotenv_values

from tests.support.waiting import wait_until

TOKEN = "sk-live-0123456789abcdefghij"
AWKWARD = "a\"b\\c\nd 'e' #f ${TOKEN}"
_serials = itertools.count()


@pytest.fixture(scope="module")
def _stored(_shared_machine):
    for key, value in {"TOKEN": TOKEN, "AWKWARD": AWKWARD, "PORT": "5432", "UNGRANTED": "ungranted-value"}.items():
        _shared_machine("secrets", "set", key, input=value.encode())


@pytest.fixture
def mount(cbfs, volume, _stored):
    keys = ("--secret", "TOKEN", "--secret", "AWKWARD", "--secret", "PORT")
    return cbfs.mount(*keys, "--resolve", "config/*", "--sync-interval", "1", volume=volume)


def in_volume(mount, name):
    mount.commit()
    return mount.machine("get", name, "-", "--volume", mount.volume).stdout.decode()


def history(mount):
    commits = range(mount.status()["commit"])
    return "".join(
        mount.machine("diff", str(n), str(n + 1), "--patch", "--volume", mount.volume).stdout.decode() for n in commits
    )


def test_granted_keys_are_resolved_in_matching_files_alone_and_stat_agrees(mount):
    text = "A=${TOKEN}\nB=$<TOKEN>\nC=${HOME}\nD=${UNGRANTED}\n"
    shown = f"A={TOKEN}\nB={TOKEN}\nC=${{HOME}}\nD=${{UNGRANTED}}\n"
    mount.shell("mkdir -p app/.env app/config")
    resolved, plain = (".env", ".env.local", "app/prod.env"), (".env.example", "a.txt", "app/.env/x", "app/config/x")
    for name in resolved + plain:
        (mount / name).write_text(text)
    for _ in range(2):
        assert [entry.stat().st_size for entry in os.scandir(mount) if entry.name == ".env"] == [len(shown)]
        assert [(mount / name).read_text() for name in resolved + plain] == [shown] * 3 + [text] * 4
        mount.go_cold()
    mount.shell("cat a.txt .env.local; mv a.txt a.env; mv .env.local local.txt")
    assert [((mount / n).stat().st_size, (mount / n).read_text()) for n in ("a.env", "local.txt")] == [
        (len(shown), shown),
        (len(text), text),
    ]


def test_each_format_parses_to_the_exact_value_also_after_an_edit(mount):
    (mount / "config").mkdir()
    files = {
        ".env": ("x=1\nk=${AWKWARD}\n", dotenv_values),
        "config/a.json": ('{"x": 1, "k": "${AWKWARD}"}', lambda path: json.loads(path.read_text())),
        "config/a.yaml": ("x: 1\nk: ${AWKWARD}\n", lambda path: yaml.safe_load(path.read_text())),
        "config/a.toml": ("x = 1\nk = '${AWKWARD}'\n", lambda path: tomllib.loads(path.read_text())),
    }
    for name, (text, parse) in files.items():
        (mount / name).write_text(text)
        assert parse(mount / name)["k"] == AWKWARD
        mount.shell(f"sed -i s/1/2/ {name}")
        assert parse(mount / name)["k"] == AWKWARD
        stored = in_volume(mount, name)
        assert ("${AWKWARD}" in stored, "#f" in stored) == (True, False)
    mount.go_cold()
    assert [parse(mount / name)["k"] for name, (_, parse) in files.items()] == [AWKWARD] * 4


@pytest.mark.parametrize(
    "edit",
    [
        "echo N=1 >> .env",
        "sed -i '$a N=1' .env",
        "(cat .env; echo N=1) > new && mv new .env",
        'text=$(cat .env); printf "%s\\nN=1\\n" "$text" > .env',
        "(cat .env; echo N=1) > ../$$.tmp; dd if=../$$.tmp of=.env bs=7 conv=notrunc status=none; rm ../$$.tmp",
    ],
)
def test_an_edit_by_any_route_gives_the_volume_its_placeholders_back(mount, edit):
    text = "A=${TOKEN}\nB=$<TOKEN>\nPORT=${PORT}\n"
    (mount / ".env").write_text(text)
    mount.commit()
    mount.shell(edit)
    assert in_volume(mount, ".env") == text + "N=1\n"
    assert (mount / ".env").read_text() == f"A={TOKEN}\nB={TOKEN}\nPORT=5432\nN=1\n"
    assert TOKEN not in history(mount)
    report = mount.machine.json("secrets", "import", mount / ".env", "--only", "PORT")
    assert report["unchanged"] == ["PORT"]


@pytest.mark.parametrize(
    ("first", "then"),
    [
        ("(cat .env; echo N=1) > new", "mv new .env"),
        ("(cat .env; echo N=1) > new; ln new twin", "cat new; mv twin .env; cat .env; rm new"),
        ("(cat .env; echo N=1) > new; head -c -10 new > .env", "tail -c 10 new >> .env"),
    ],
)
def test_a_commit_in_the_middle_of_an_edit_changes_nothing_about_its_result(mount, first, then):
    text = "A=$<TOKEN>\nB=${AWKWARD}\nURL=${PORT}/${TOKEN}:${PORT}\n"
    (mount / ".env").write_text(text)
    shown = (mount / ".env").read_text()
    mount.shell(first)
    mount.commit()
    mount.shell(then)
    assert in_volume(mount, ".env") == text + "N=1\n"
    assert (mount / ".env").read_text() == shown + "N=1\n"


def test_any_text_file_is_stored_with_the_placeholder_and_reads_as_written(cbfs, mount):
    text = "x" * (2**20 - 9) + TOKEN + f" 5432 {TOKEN}\n"
    (mount / "log").write_text(text)
    (mount / "wide").write_text(TOKEN, "utf-16")
    (mount / "data.bin").write_bytes(b"\0" + TOKEN.encode())
    before = (mount / "log").stat()
    assert in_volume(mount, "log") == text.replace(TOKEN, "${TOKEN}")
    assert cbfs("get", "wide", "-", "--volume", mount.volume).stdout.decode("utf-16") == "${TOKEN}"
    after = (mount / "log").stat()
    assert ((mount / "log").read_text(), after.st_size, after.st_mtime_ns) == (text, before.st_size, before.st_mtime_ns)
    with open(mount / "log", "r+") as file:
        file.seek(0, os.SEEK_END)
        file.write(TOKEN)
    assert (in_volume(mount, "log")[-20:], (mount / "log").read_text()) == ("32 ${TOKEN}\n${TOKEN}", text + TOKEN)
    assert in_volume(mount, "data.bin") == "\0" + TOKEN
    assert any("data.bin is not text" in warning for warning in mount.status()["secret_warnings"])


def test_a_value_written_in_two_parts_with_syncs_between_reaches_no_commit(mount):
    with open(mount / "slow", "w") as file:
        file.write("key " + TOKEN[:-1])
        file.flush()
        wait_until(lambda: mount.status()["commit"])
        assert (mount / "slow").read_text() == "key " + TOKEN[:-1]
        file.write(TOKEN[-1])
    assert in_volume(mount, "slow") == "key ${TOKEN}"
    assert TOKEN[:8] not in history(mount)


@pytest.mark.usefixtures("_stored")
def test_what_a_killed_mount_left_is_published_without_the_value(cbfs, volume):
    mount = cbfs.mount("--secret", "TOKEN", "--sync-interval", "1h", volume=volume)
    mount.shell(f"echo before {TOKEN} after > notes; sync notes")
    mount.kill()
    cbfs("commit", "--volume", volume)
    assert cbfs("get", "notes", "-", "--volume", volume).stdout == b"before ${TOKEN} after\n"


def test_a_new_version_a_withdrawal_and_a_deletion_reach_a_live_mount(cbfs, volume):
    key = f"LIVE_{next(_serials)}"
    cbfs("secrets", "set", key, input=b"first-value")
    mount = cbfs.mount("--secret", key, volume=volume)
    mount.shell(f"echo 'A=${{{key}}}' > .env; printf 'B=1 # ${{{key}}}\\n' > other.env; cp .env copy")
    stale = (mount / ".env").read_text()
    cbfs("secrets", "set", key, input=b"a-longer-second-value")
    assert (mount / ".env").read_text() == "A=a-longer-second-value\n"
    assert list(cbfs.json("secrets", "import", "-", input=f"{key}=first-value".encode())["skipped"]) == [key]
    mount.unmount()
    mount.attach()
    (mount / ".env").write_text(stale + "B=2\n")
    assert in_volume(mount, ".env") == f"A=${{{key}}}\nB=2\n"
    for close, reopen in (
        (("policy", key, "--remove-actor", "local"), ("policy", key, "--add-actor", "local")),
        (("delete", key), ("set", key, "a-longer-second-value")),
    ):
        cbfs("secrets", *close)
        with pytest.raises(PermissionError):
            (mount / ".env").read_text()
        assert mount.shell("cat other.env copy") == f"B=1 # ${{{key}}}\nA=${{{key}}}\n"
        cbfs("secrets", *reopen)
        assert (mount / ".env").read_text() == "A=a-longer-second-value\nB=2\n"


def test_a_resolved_file_that_git_does_not_ignore_is_warned_of(mount):
    mount.shell("git init -q; mkdir app; echo 'A=${TOKEN}' > app/.env")
    mount.unmount()
    assert b"Warning: app/.env shows the value of TOKEN and git does not ignore it" in mount.attach().stderr
    for patterns, is_warned in ((".env", False), ("/.env", True), ("app/", False), ("*.env\n!app/.env", True)):
        (mount / ".gitignore").write_text(patterns)
        assert bool(mount.status()["secret_warnings"]) == is_warned == bool(mount.shell("git status -suall app"))


def test_ordinary_words_are_warned_of_and_twin_keys_swap_files_and_git_are_kept_right(cbfs, volume):
    text = "W_ENV=development\nW_A=one-value-twice\nW_B=one-value-twice\nW_PIN=4711\n"
    assert b"W_ENV: the value is an ordinary word" in cbfs("secrets", "import", "-", input=text.encode()).stderr
    mount = cbfs.mount(*(f"--secret=W_{name}" for name in ("ENV", "A", "B", "PIN")), volume=volume)
    assert "ordinary word" in mount.status()["secret_warnings"][0]
    mount.shell("git init -qb development; git commit -qm first --allow-empty; git pack-refs --all")
    (mount / ".env").write_text("W_A=${W_A}\nW_B=${W_B}\nW_PIN=${W_PIN}\n")
    swap = b"b0VIM\0\0" + (mount / ".env").read_bytes()
    (mount / ".env.swp").write_bytes(swap)
    mount.shell("sed 's/^W_[AB]/export &/' .env > saved; echo W_PIN=4711 > test.env")
    mount.commit()
    mount.shell("mv saved .env")
    assert in_volume(mount, ".env") == "export W_A=${W_A}\nexport W_B=${W_B}\nW_PIN=${W_PIN}\n"
    assert (in_volume(mount, "test.env"), (mount / ".env.swp").read_bytes()) == ("W_PIN=4711\n", swap)
    assert (len(stored := in_volume(mount, ".env.swp")), "one-value" in stored) == (len(swap), False)
    mount.go_cold()
    assert mount.shell("git log --format=%s%d") == "first (HEAD -> development)\n"
