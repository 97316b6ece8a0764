import os
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest

from cbfs.errors import AuthError, ConflictError, IntegrityError, InvalidError, NotFoundError
from cbss_agent.sealing import parameters
from cbss_agent.sealing.files import KeyFiles
from cbss_agent.sealing.unlock import create, is_initialised, unlock, uses_passphrase


def answering(*answers):
    """A prompt that fails the test if it is asked once too often."""
    remaining = list(answers)
    return lambda _question: remaining.pop(0)


def contents(directory):
    return {path.name: path.read_bytes() for path in directory.iterdir()}


def test_the_variable_seals_and_unlocks_without_a_question(home):
    assert not is_initialised(home)
    assert not uses_passphrase(home)
    key, notice = create(home, passphrase="open sesame", prompt=answering())
    assert is_initialised(home)
    assert uses_passphrase(home)
    assert "sealing.params" in notice
    assert "sesame" not in notice + repr(contents(home))
    assert unlock(home, passphrase="open sesame", prompt=answering()) == key


def test_a_typed_passphrase_is_confirmed_and_may_be_retyped(home):
    key, _ = create(home, passphrase="", prompt=answering("typed", "typed"))
    assert unlock(home, passphrase="", prompt=answering("typo", "typed")) == key
    assert unlock(home, passphrase="typed", prompt=None) == key


def test_a_failed_confirmation_makes_nothing(home):
    with pytest.raises(InvalidError, match="differ"):
        create(home, passphrase=None, prompt=answering("typed", "typo"))
    assert not home.exists()


@pytest.mark.parametrize(
    ("passphrase", "answers", "message"),
    [
        ("wrong", [], "CBFS_PASSPHRASE is the wrong passphrase"),
        (None, ["one", "two", "three"], "wrong passphrase"),
        (None, [""], "set CBFS_PASSPHRASE"),
        (None, None, "set CBFS_PASSPHRASE"),
    ],
)
def test_a_wrong_or_missing_passphrase_is_refused_and_changes_nothing(home, passphrase, answers, message):
    create(home, passphrase="right", prompt=None)
    before = contents(home)
    with pytest.raises(AuthError, match=message):
        unlock(home, passphrase=passphrase, prompt=None if answers is None else answering(*answers))
    assert contents(home) == before


@pytest.mark.parametrize("spelling", ["cafe\u0301", "cafe\u0301".encode().decode("ascii", "surrogateescape")])
def test_the_same_text_unlocks_whatever_the_keyboard_or_locale(home, spelling):
    key, _ = create(home, passphrase="caf\u00e9", prompt=None)
    assert unlock(home, passphrase=spelling, prompt=None) == key


def test_bytes_that_are_not_utf8_count(home):
    key, _ = create(home, passphrase=os.fsdecode(b"pass\xff"), prompt=None)
    assert unlock(home, passphrase=os.fsdecode(b"pass\xff"), prompt=None) == key
    with pytest.raises(AuthError):
        unlock(home, passphrase=os.fsdecode(b"pass\xfe"), prompt=None)


def test_an_empty_answer_leads_to_a_private_key_file_and_says_so(home):
    key, notice = create(home, passphrase=None, prompt=answering(""))
    assert str(home / "sealing.key") in notice
    assert not uses_passphrase(home)
    assert {path.stat().st_mode & 0o777 for path in home.iterdir()} == {0o600}
    assert unlock(home, passphrase="unrelated", prompt=answering()) == key


def test_a_lost_key_file_is_not_replaced_and_its_backup_unlocks(home):
    key, _ = create(home, passphrase=None, prompt=None)
    backup = (home / "sealing.key").read_text().strip()
    (home / "sealing.key").unlink()
    with pytest.raises(AuthError, match=r"sealing\.key"):
        unlock(home, passphrase=None, prompt=None)
    assert not (home / "sealing.key").exists()
    assert unlock(home, passphrase=backup, prompt=None) == key


def test_an_interrupted_creation_starts_again_and_keeps_the_key_file(home):
    create(home, passphrase=None, prompt=None)
    (home / "sealing.params").unlink()
    kept = (home / "sealing.key").read_bytes()
    key, _ = create(home, passphrase=None, prompt=None)
    assert (home / "sealing.key").read_bytes() == kept
    assert unlock(home, passphrase=None, prompt=None) == key


@pytest.mark.parametrize("name", ["sealing.params", "wallet.enc", "cbfs_key.enc"])
def test_keys_are_never_made_over_what_is_left_of_others(home, name):
    home.mkdir()
    (home / name).write_bytes(b"old")
    assert is_initialised(home)
    with pytest.raises(ConflictError):
        create(home, passphrase=None, prompt=answering())
    with pytest.raises(IntegrityError, match=r"sealing\.params"):
        unlock(home, passphrase="any", prompt=None)
    assert contents(home) == {name: b"old"}


def test_unrelated_files_are_not_keys(home):
    (home / "cluster").mkdir(parents=True)
    assert not is_initialised(home)
    with pytest.raises(NotFoundError):
        unlock(home, passphrase="any", prompt=None)


def test_of_several_creations_at_once_one_wins_and_its_key_stands(home):
    together = threading.Barrier(4)

    def prompt(_question):
        together.wait(30)
        return ""

    with ThreadPoolExecutor(4) as pool:
        attempts = [pool.submit(create, home, passphrase=None, prompt=prompt) for _ in range(4)]
    [winner] = [attempt for attempt in attempts if not isinstance(attempt.exception(), ConflictError)]
    assert unlock(home, passphrase=None, prompt=None) == winner.result()[0]


def test_damaged_parameters_are_not_blamed_on_the_passphrase(home):
    create(home, passphrase="right", prompt=None)
    whole = (home / "sealing.params").read_bytes()
    for at in range(len(whole)):
        (home / "sealing.params").write_bytes(whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :])
        with pytest.raises(IntegrityError, match=r"sealing\.params"):
            unlock(home, passphrase="right", prompt=None)


def test_parameters_that_need_too_much_memory_are_refused(home):
    create(home, passphrase="right", prompt=None)
    parameters.save(home, replace(parameters.load(home), cost=parameters.Cost(1, 65537, 1)))
    with pytest.raises(IntegrityError, match="out of range"):
        unlock(home, passphrase="right", prompt=None)


def test_files_of_format_version_1_still_open(home):
    home.mkdir()
    (home / "sealing.params").write_bytes(
        bytes.fromhex(
            "0100000000f9906a9977a84361d6a7a94b588385b2030000000000010004000000"
            "bfbbc983784b67828e1b92be83deb79f4ce6ed28232d8765d95d0e8f4843189d"
            "dc7ad6318519394acb060a31e38876922c0a6684f78769d6c17c908cc0f619d1"
        )
    )
    (home / "wallet.enc").write_bytes(
        bytes.fromhex("011ae18930ec01396ec1ae9b5896a1ab4a07a5a523a7be033604aa8c2c952cd352fb2f")
    )
    key = unlock(home, passphrase="caf\u00e9", prompt=None)
    assert KeyFiles(home, key).read("wallet.enc") == b"wallet"
