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


def test_times_never_go_back_from_one_call_to_the_next_here_or_against_the_local_disk(mount, tmp_path):
    def written(path):
        path.write_bytes(b"x")
        return path.stat().st_mtime_ns

    def touched(path):
        path.touch()
        return path.stat().st_mtime_ns

    steps = [(written, mount / "a"), (touched, mount / "a"), (written, tmp_path / "local"), (written, mount / "b")]
    times = []
    for number in range(100):
        times += [step(path) for step, path in (*steps, (touched, tmp_path / str(number)))]
    assert times == sorted(times)


def test_times_wait_for_a_clock_that_was_set_back(new_machine, tmp_path):
    (tmp_path / "shifts").write_text("600 0")
    cbfs = new_machine(
        PYTHONPATH=f"{ROOT}:{ROOT / 'tests/support/shifted_clocks'}", CLOCK_SHIFTS=str(tmp_path / "shifts")
    )
    mount = cbfs.mount()
    (mount / "first").write_text("x")
    (tmp_path / "next").write_text("0 0")
    (tmp_path / "next").replace(tmp_path / "shifts")
    mount.shell("echo > written; echo > touched; touch touched; touch -d @1000 dated")
    first, written, touched, dated = (
        (mount / name).stat().st_mtime_ns for name in ("first", "written", "touched", "dated")
    )
    assert (first < written < touched, dated) == (True, 1000 * 10**9)
