"""The checks beside this file pass for an addition, and fail by name for anything that would break a caller."""

import click
import pytest

from tests.released import declared, facts, python_names, scenario

SIGNATURE = "def(a, /, b, c=1, *, d=2, **rest)"


@pytest.mark.parametrize(
    ("now", "loss"),
    [
        ("def(renamed, /, b=0, c=1, d=2, e=3, *more, f=4, **others)", None),
        ("def(a, /, x, c=1, *, d=2, **rest)", "the parameter b is gone"),
        ("def(a, /, b, x=0, c=1, *, d=2, **rest)", "the parameter c is no longer at position 2"),
        ("def(a, /, b, *, c=1, d=2, **rest)", "the parameter c is no longer at position 2"),
        ("def(a, b, /, c=1, *, d=2, **rest)", "the parameter b can no longer be given by name"),
        ("def(a, /, b, c=5, *, d=2, **rest)", "the default of c was 1, and is 5"),
        ("def(a, /, b, c=1, *, d, **rest)", "the default of d was 2, and is gone"),
        ("def(a, /, b, c=1, *, d=2, e, **rest)", "the new parameter e is required"),
        ("def(a, /, b, c=1, *, d=2)", "the parameter ** is gone"),
        (f"async {SIGNATURE}", f"`{SIGNATURE}` no longer holds; it has `async {SIGNATURE}`"),
    ],
)
def test_signatures(now, loss):
    assert facts.losses({"f": [SIGNATURE]}, {"f": [now]})[:1] == ([f"f: {loss}"] if loss else [])


def test_names_are_looked_up_in_this_tree():
    released = {
        "cbfs.absent": [],
        "cbfs:Entry.absent": ["attribute"],
        "cbfs:Entry": ["is cbfs:Committed"],
        "cbfs:NotFoundError": ["is a CbfsError", "is a KeyboardInterrupt"],
        "cbfs:NotFoundError.exit_code": ["= 99"],
    }
    lost = facts.losses(released, python_names.describe(released))
    assert [line.split()[0].rstrip(":") for line in lost] == list(released)


def _command(*options):
    return declared.commands(click.Command("x", params=list(options)))


@pytest.mark.parametrize(
    ("options", "loss"),
    [
        ([click.Option(["-n", "-N", "--number"], default=1), click.Option(["--new"])], None),
        ([], "cbfs --number is gone"),
        ([click.Option(["--number"], default=1)], "`or -n` no longer holds"),
        ([click.Option(["-n", "--number"], default=2)], "`default 1` no longer holds"),
        ([click.Option(["-n", "--number"], is_flag=True)], "`takes 1` no longer holds"),
        ([click.Option(["-n", "--number"], default=1), click.Argument(["new"])], "<1> is required, and was not"),
    ],
)
def test_flags(options, loss):
    lost = facts.losses(_command(click.Option(["-n", "--number"], default=1)), _command(*options))
    assert loss in lost[0] if loss else not lost


def test_a_command_may_need_less():
    assert not facts.losses(_command(click.Argument(["a"])), _command(click.Argument(["a"], required=False)))


@pytest.mark.parametrize(
    ("row", "loss"),
    [
        ({"size": 7, "state": "up", "new": None}, None),
        ({"state": "up"}, ".rows[]: `size: int` no longer holds"),
        ({"size": "7", "state": "up"}, ".rows[]: `size: int` no longer holds"),
        ({"size": 7, "state": "running"}, '.rows[]: `state: "up"` no longer holds'),
    ],
)
def test_json_fields(row, loss):
    def shape(row):
        pairs = list(scenario.shape({"rows": [row]}, ""))
        return {place: [fact for at, fact in pairs if at == place] for place, _ in pairs}

    lost = facts.losses(shape({"size": 1, "state": "up"}), shape(row))
    assert loss in lost[0] if loss else not lost


def test_the_first_release_is_among_those_checked():
    assert facts.FOLDER / "9ee9623" in facts.RELEASES
