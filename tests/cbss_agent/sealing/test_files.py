import pytest

from cbfs.errors import CbfsError, IntegrityError, InvalidError
from cbss_agent.sealing.files import KeyFiles, SealingKey


@pytest.fixture
def files(home):
    files = KeyFiles(home, SealingKey.random())
    files.write("wallet.enc", b"the wallet's secret")
    return files


def test_a_secret_comes_back_and_is_private_on_disk(files, home):
    assert files.read("wallet.enc") == b"the wallet's secret"
    assert b"secret" not in (home / "wallet.enc").read_bytes()
    assert (home / "wallet.enc").stat().st_mode & 0o777 == 0o600


def test_a_rewrite_replaces_the_secret_and_leaves_no_draft(files, home):
    files.write("wallet.enc", b"")
    assert files.read("wallet.enc") == b""
    assert [path.name for path in home.iterdir()] == ["wallet.enc"]


def test_only_an_absent_file_reads_as_none(files, home):
    assert files.read("absent.enc") is None
    (home / "link.enc").symlink_to("unplugged-disk/link.enc")
    (home / "folder.enc").mkdir()
    for name in ("link.enc", "folder.enc"):
        with pytest.raises(CbfsError, match=name):
            files.read(name)


def test_any_changed_or_lost_byte_is_reported_with_the_name(files, home):
    whole = (home / "wallet.enc").read_bytes()
    for at in range(len(whole)):
        for damaged in (whole[:at], whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :]):
            (home / "wallet.enc").write_bytes(damaged)
            with pytest.raises(IntegrityError, match=r"wallet\.enc"):
                files.read("wallet.enc")


def test_a_newer_format_suggests_an_upgrade(files, home):
    (home / "wallet.enc").write_bytes(b"\x02" + bytes(60))
    with pytest.raises(IntegrityError, match="upgrade"):
        files.read("wallet.enc")


def test_a_file_opens_only_under_its_own_name_and_key(files, home):
    with pytest.raises(IntegrityError):
        KeyFiles(home, SealingKey.random()).read("wallet.enc")
    (home / "wallet.enc").rename(home / "cbfs_key.enc")
    with pytest.raises(IntegrityError, match=r"cbfs_key\.enc"):
        files.read("cbfs_key.enc")


@pytest.mark.parametrize("name", ["sealing.params", "below/wallet.enc", ""])
def test_a_name_that_would_not_be_recognised_as_sealed_is_refused(files, name):
    with pytest.raises(InvalidError):
        files.write(name, b"secret")


def test_the_key_never_prints():
    key = SealingKey.random()
    assert f"{key} {key!r}" == "<SealingKey> <SealingKey>"
