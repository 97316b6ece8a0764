import pytest

from tests.simulation.launch import simulate


def sound_run(seed):
    report = simulate(seed, 60)
    assert report["failure"] is None
    assert report["counts"]["faults"] >= 60
    assert report["commits"] > 5
    return report


@pytest.mark.parametrize("seed", [5, 8])
def test_nothing_is_lost(seed):
    sound_run(seed)


def test_a_seed_replays_exactly():
    first, again, other = sound_run(3), simulate(3, 60), simulate(12, 5)
    assert first == again
    assert first["trace"] != other["trace"]


@pytest.mark.parametrize(
    ("bug", "fault", "count", "symptom"),
    [
        ("lying-relay", "relay_forges_placements", 4, "deleted a shard that is needed"),
        ("stuck-publish", "mount_away_for_days", 4, "cannot publish"),
    ],
)
def test_a_bug_that_is_put_back_is_found(bug, fault, count, symptom):
    """Which seed finds it changes with the code, so it tries several."""
    failures = (simulate(seed, count, "--put-back", bug, "--only", fault)["failure"] for seed in range(1, 13))
    assert symptom in next(filter(None, failures), "it was not found")
