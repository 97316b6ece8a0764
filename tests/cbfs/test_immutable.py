import pickle
from dataclasses import FrozenInstanceError, dataclass, field, replace

import pytest

from cbfs.immutable import immutable


def kinds(decorate):
    @decorate
    class Empty:
        pass

    @decorate
    class Single:
        number: int

    @decorate
    class Child(Single):
        secret: bytes = field(default=b"hidden", repr=False)
        note: str = field(default="", compare=False)

    @decorate
    class Shown:
        number: int

        def __repr__(self):
            return "its own"

    return [Empty(), Empty(), Single(1), Single(1), Single(2), Child(1), Child(1, note="a"), Child(1, b""), Shown(1)]


def test_it_compares_hashes_and_prints_as_a_frozen_dataclass_does():
    def observed(values):
        return [[a == b for b in [*values, 1]] for a in values], len(set(values)), list(map(repr, values))

    assert observed(kinds(immutable)) == observed(kinds(dataclass(frozen=True, slots=True)))


@immutable
class Point:
    x: int
    y: int = 0


def test_it_is_a_frozen_dataclass():
    point = Point(1)
    with pytest.raises(FrozenInstanceError):
        point.x = 2
    assert pickle.loads(pickle.dumps(replace(point, y=2))) == Point(1, 2)
    assert not hasattr(point, "__dict__")
