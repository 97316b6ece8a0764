from tests.support.machine import ROOT
from tests.support.trees import noise

DAY = 86_400


def test_a_mount_goes_on_after_the_clock_jumps_either_way_and_after_a_long_sleep(new_machine, tmp_path):
    def shift(wall, asleep):
        (tmp_path / "next").write_text(f"{wall} {asleep}")
        (tmp_path / "next").replace(tmp_path / "shifts")

    shift(0, 0)
    cbfs = new_machine(
        PYTHONPATH=f"{ROOT}:{ROOT / 'tests/support/shifted_clocks'}", CLOCK_SHIFTS=str(tmp_path / "shifts")
    )
    mount, files = cbfs.mount("--sync-interval", "1h"), {}
    # Each is past the life of a token, and all but the second past that of a delegation.
    for number, (wall, asleep) in enumerate([(0, 0), (2 * DAY, 0), (400 * DAY, 0), (0, 0), (90 * DAY, 90 * DAY)], 1):
        shift(wall, asleep)
        files[str(number)] = noise(20_000, number)
        (mount / str(number)).write_bytes(files[str(number)])
        assert mount.commit()["commit"] == number
    assert (mount / "5").stat().st_mtime - (mount / "4").stat().st_mtime >= 90 * DAY
    mount.go_cold()
    assert {path.name: path.read_bytes() for path in mount.path.iterdir()} == files
