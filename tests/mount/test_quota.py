"""Bytes that have been overwritten count at the ledger, and must not use up a mount's quota."""

from cbfs.chain.quota import stored_limit
from tests.support.trees import noise

QUOTA = 300_000


def test_a_mount_can_go_on_replacing_its_files_under_a_quota_although_snapshots_pin_them(cbfs):
    mount = cbfs.mount("--sync-interval", "1h", volume=cbfs.new_volume("--quota", str(QUOTA)))
    for round_ in range(6):
        (mount / "scratch").write_bytes(noise(250_000, round_))
        (mount / f"kept-{round_}").write_bytes(noise(5000, 100 + round_))
        mount.commit()
        cbfs("snapshot", "create", f"round-{round_}", "--volume", mount.volume)
        (mount / "scratch").unlink()
        mount.commit()
    assert cbfs.json("volume", "info", mount.volume)["raw_size_bytes"] <= stored_limit(QUOTA)
    mount.go_cold()
    assert [(mount / f"kept-{each}").read_bytes() for each in range(6)] == [
        noise(5000, 100 + each) for each in range(6)
    ]
    mount.unmount()


def test_a_file_that_fills_the_quota_can_be_overwritten_in_part_again_and_again(cbfs):
    mount = cbfs.mount("--sync-interval", "1h", volume=cbfs.new_volume("--quota", str(QUOTA)))
    content = bytearray()
    with open(mount / "file", "wb", buffering=0) as file:
        for round_ in range(6):
            content[5000 * round_ :] = noise(QUOTA - 5000 * round_, round_)
            file.seek(5000 * round_)
            file.write(content[5000 * round_ :])
            mount.commit()
    mount.go_cold()
    assert (mount / "file").read_bytes() == content
    mount.unmount()
