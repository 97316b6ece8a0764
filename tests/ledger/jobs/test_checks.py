import json

import pytest

from cbfs.chain.jobs.specs import Check, CheckKind, Mode, Verification
from ledger.rules.jobs.verification import agreeing, is_json

VOTE, MATCH = CheckKind.MAJORITY_VOTE, CheckKind.STRUCTURED_MATCH
NEAR, RANGE = CheckKind.NUMERIC_TOLERANCE, CheckKind.NUMERIC_RANGE
HUGE, TINY = "1e999999999999999999", "1e-999999999999999999"


def passing(results, *checks, mode=Mode.STRUCTURED_MATCH):
    wanted = Verification(mode, checks=tuple(Check(kind, tuple(rest)) for kind, *rest in checks))
    return sorted(agreeing(wanted, {index: each.encode() for index, each in enumerate(results)}))


@pytest.mark.parametrize(
    ("check", "values", "expected"),
    [
        ((VOTE, "a"), ["1", "1.0", "10e-1", "true", '"1"'], [0, 1, 2]),
        ((VOTE, "a"), ["1", "1", "2", "2", "3"], []),
        ((VOTE, "a"), ["0", "false", "null", "null"], [2, 3]),
        ((VOTE, "a"), ['{"x":1,"y":[2]}', '{"y":[2],"x":1}', "{}", "[]"], [0, 1]),
        ((VOTE, "a"), [HUGE, HUGE, TINY], [0, 1]),
        ((VOTE, "a"), ["NaN", '"NaN"', "1"], []),
        ((VOTE, "missing"), ["1", "1"], []),
        ((MATCH, "a.0", "a.1"), ["[1,2,3]", "[1,2,4]", "[1,3]", "[1]"], [0, 1]),
        ((MATCH, "a.price"), [json.dumps('{"price":5,"at":1}'), '{"price":5}', '"\\ud800"'], [0, 1]),
        ((MATCH, "a.0"), [json.dumps("[" * 50_000), "[1]"], [1]),
        ((NEAR, "a", "0.1"), ["0.2", "0.3", "0.4", "0.41", "0.19"], [0, 1, 2]),
        ((NEAR, "a", "1"), [HUGE, "5", "5", f"-{HUGE}", '"5"', "true"], [1, 2]),
        ((NEAR, "a", "0"), ["0", "0", TINY], [0, 1]),
        ((NEAR, "a", "1"), ["0", "0", "1." + "0" * 80 + "1"], [0, 1]),
        ((NEAR, "a", "1"), ["null"], []),
        ((RANGE, "a", "-1", "1e2"), ["-1", "100", TINY, "100.01", HUGE, "9" * 50_000, "1e" + "9" * 30], [0, 1, 2]),
    ],
    ids=lambda value: value[0].label if isinstance(value, tuple) else "",
)
def test_a_check_keeps_the_results_that_pass_it(check, values, expected):
    assert passing([f'{{"a":{each}}}' for each in values], check) == expected


def test_each_check_narrows_the_next():
    assert passing(["[9]", "[9]", "[9]", "[1]", "[1]", "[2]"], (RANGE, "0", "0", "5"), (VOTE, "0")) == [3, 4]


def test_a_vote_with_no_field_and_a_deterministic_job_compare_bytes():
    assert passing(["1", "1", "1.0"], mode=Mode.MAJORITY_VOTE) == [0, 1]
    assert passing(["1", "1", "2", "2"], mode=Mode.MAJORITY_VOTE) == []
    assert passing(["[1,1]", "[1,2]", "[2,2]"], (VOTE, "0"), mode=Mode.MAJORITY_VOTE) == [0, 1]
    assert passing(["1", "1", "1 "], mode=Mode.DETERMINISTIC) == []


def test_depth_is_counted_outside_strings_alone():
    deep = b"[" * 65 + b"]" * 65
    for text in deep[1:-1], json.dumps(['\\"' + "[" * 99, "\\", "{" * 99]).encode():
        assert is_json(text)
    for text in deep, b'["\\\\",' + deep + b"]", b'["]]]\\"",' + deep + b"]", b"\xff", b"", b"-Infinity":
        assert not is_json(text)
