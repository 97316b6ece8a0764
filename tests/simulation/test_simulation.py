import pytest

from tests.simulation.launch import simulate


def sound_run(seed, faults):
    report = simulate(seed, faults)
    assert report["failure"] is None
    assert report["counts"]["faults"] >= faults
    assert report["commits"] > 5
    return report


@pytest.mark.parametrize("seed", [5, 8])
def test_nothing_is_lost(seed):
    counts = sound_run(seed, 60)["counts"]
    assert min(counts["commits in forks"], counts["merges"], counts["forks deleted"]) > 0


def test_a_seed_replays_exactly():
    first, again, other = sound_run(3, 25), simulate(3, 25), simulate(12, 1)
    assert first == again
    assert first["trace"] != other["trace"]


@pytest.mark.parametrize(
    ("bug", "fault", "count", "symptom"),
    [
        ("lying-relay", "relay_forges_placements", 4, "deleted a shard that is needed"),
        ("stuck-publish", "mount_away_for_days", 4, "cannot publish"),
        ("unpinned-origin", "mount_away_for_days", 1, "deleted a shard that is needed"),
    ],
)
def test_a_bug_that_is_put_back_is_found(bug, fault, count, symptom):
    """Which seed finds it changes with the code, so it tries several."""
    failures = (simulate(seed, count, "--put-back", bug, "--only", fault)["failure"] for seed in range(1, 13))
    assert symptom in next(filter(None, failures), "it was not found")
