import re
import subprocess
import sys
import threading
import time
from pathlib import Path
from types import SimpleNamespace

import keyring
import pytest
from keyring.backends import fail, null

from cbfs.errors import AuthError
from cbss_agent.sealing import os_keyring
from cbss_agent.sealing.unlock import create, unlock, uses_passphrase


class Working:
    """Not a `KeyringBackend`, whose subclasses register themselves for the whole process."""

    priority = 5

    def __init__(self):
        self.entries = {}

    def set_password(self, service, account, password):
        self.entries[service, account] = password

    def get_password(self, service, account):
        return self.entries.get((service, account))


class Forgetful(Working):
    def set_password(self, service, account, password):
        pass


class Garbling(Working):
    def get_password(self, service, account):
        return "something else"


class Locked(Working):
    def set_password(self, service, account, password):
        raise RuntimeError("locked")


class Plaintext(Working):
    priority = 0.5


class Chain:
    priority = 10

    def __init__(self, *backends):
        self.backends = backends


@pytest.fixture
def hang(monkeypatch):
    monkeypatch.setattr(os_keyring, "TIMEOUT_SECONDS", 0.05)
    finished = threading.Event()
    yield lambda *_arguments: finished.wait() and None
    finished.set()


def assert_falls_back_to_a_key_file(home):
    key, notice = create(home, passphrase=None, prompt=None)
    assert "sealing.key" in notice
    assert unlock(home, passphrase=None, prompt=None) == key


def test_a_keyring_that_is_slow_but_at_work_is_waited_for(monkeypatch):
    def loading():
        for _ in range(100):
            time.sleep(0.005)
        return [SimpleNamespace(get_password=lambda *_: "found")]

    monkeypatch.setattr(os_keyring, "TIMEOUT_SECONDS", 0.25)
    monkeypatch.setattr(os_keyring, "_secure_backends", loading)
    assert os_keyring.fetch("account") == "found"


def test_a_working_keyring_holds_the_passphrase_and_the_notice_says_where(home, use_keyring):
    backend = use_keyring(Working())
    key, notice = create(home, passphrase=None, prompt=None)
    [(entry, passphrase)] = backend.entries.items()
    assert re.search(r"keyring get (\w+) (\w+)", notice).groups() == entry
    assert passphrase not in notice
    assert not (home / "sealing.key").exists()
    assert not uses_passphrase(home)
    assert unlock(home, passphrase="unrelated", prompt=None) == key


def test_homes_have_their_own_entries_and_can_move(home, tmp_path, use_keyring):
    use_keyring(Working())
    first, _ = create(home, passphrase=None, prompt=None)
    moved = home.rename(tmp_path / "moved")
    second, _ = create(home, passphrase=None, prompt=None)
    assert unlock(moved, passphrase=None, prompt=None) == first
    assert unlock(home, passphrase=None, prompt=None) == second


@pytest.mark.parametrize("kind", [fail.Keyring, null.Keyring, Plaintext, Forgetful, Garbling, Locked])
def test_an_unfit_keyring_is_passed_over(home, use_keyring, kind):
    use_keyring(kind())
    assert_falls_back_to_a_key_file(home)


def test_a_chain_uses_its_first_fit_member(home, use_keyring):
    plaintext, working = Plaintext(), Working()
    use_keyring(Chain(Locked(), plaintext, working))
    key, _ = create(home, passphrase=None, prompt=None)
    assert working.entries
    assert not plaintext.entries
    assert unlock(home, passphrase=None, prompt=None) == key


@pytest.mark.parametrize("call", ["set_password", "get_password"])
def test_a_hanging_keyring_is_passed_over(home, use_keyring, hang, call):
    setattr(use_keyring(Working()), call, hang)
    assert_falls_back_to_a_key_file(home)


def test_a_hanging_search_for_a_backend_is_passed_over(home, monkeypatch, hang):
    monkeypatch.setattr(keyring, "get_keyring", hang)
    assert_falls_back_to_a_key_file(home)


@pytest.mark.parametrize("trouble", ["absent", "forgetful", "garbling", "hanging"])
def test_when_the_keyring_fails_later_no_key_is_made_and_the_backup_unlocks(home, use_keyring, request, trouble):
    backend = use_keyring(Working())
    key, _ = create(home, passphrase=None, prompt=None)
    [backup] = backend.entries.values()
    before = {path: path.read_bytes() for path in home.iterdir()}
    if trouble == "hanging":
        backend.get_password = request.getfixturevalue("hang")
    else:
        use_keyring({"absent": fail.Keyring, "forgetful": Working, "garbling": Garbling}[trouble]())

    with pytest.raises(AuthError, match=r"keyring.*CBFS_PASSPHRASE"):
        unlock(home, passphrase=None, prompt=None)
    assert unlock(home, passphrase=backup, prompt=None) == key
    assert unlock(home, passphrase="unrelated", prompt=lambda _question: backup) == key
    assert {path: path.read_bytes() for path in home.iterdir()} == before


def test_the_library_loads_late_and_a_hung_call_does_not_hold_up_exit():
    program = """
import sys, threading
from cbss_agent.sealing import os_keyring, unlock
assert "keyring" not in sys.modules
import keyring
keyring.get_keyring = threading.Event().wait
os_keyring.TIMEOUT_SECONDS = 0.05
assert os_keyring.fetch("account") is None
"""
    subprocess.run([sys.executable, "-c", program], cwd=Path(__file__).parents[3], check=True, timeout=60)
