"""A value for any annotation that the codec reads, made where possible of ids and records that a ledger knows."""

import dataclasses
import enum
import types
import typing
from collections import defaultdict

from cbfs.codec import FixedBytes, View, _fields, _is, _variants
from cbfs.errors import InvalidError


class Samples:
    def __init__(self, chance):
        self._chance = chance
        self._known = defaultdict(list)

    def learn(self, value):
        if isinstance(value, FixedBytes) or dataclasses.is_dataclass(value) or hasattr(value, "_fields"):
            self._known[type(value)].append(value)
        if dataclasses.is_dataclass(value):
            value = tuple(getattr(value, field.name) for field in dataclasses.fields(value))
        for part in value if isinstance(value, tuple) else ():
            self.learn(part)

    def of(self, kind):
        chance = self._chance
        if kind in (bytes, str, View):
            return "name" if kind is str else b"name"
        if typing.get_origin(kind) is typing.Annotated:
            return chance.choice((0, 1, 1, 2, 5, 100))
        if kind is bool or _is(kind, enum.IntEnum):
            return chance.choice((False, True) if kind is bool else list(kind))
        if typing.get_origin(kind) is tuple:
            return tuple(self._part(typing.get_args(kind)[0]) for _ in range(chance.randint(0, 2)))
        if variants := _variants(kind):
            return None if (variant := chance.choice(variants)) is types.NoneType else self._part(variant)
        if _is(kind, FixedBytes):
            return kind(chance.randbytes(kind.SIZE))
        return kind(*map(self._part, _fields(kind).values()))

    def _part(self, kind):
        known = self._known.get(kind)
        if known and (_is(kind, FixedBytes) or self._chance.random() < 0.7):
            return self._chance.choice(known)
        try:
            return self.of(kind)
        except InvalidError:
            # A record that checks its own fields.
            if not known:
                raise
            return self._chance.choice(known)
