"""Frozen dataclasses that are quick to define.

`dataclass` compiles six methods for each class and renders its signature as a docstring, and a command defines a
hundred classes before it does anything. Three of those methods can be shared.
"""

from dataclasses import dataclass, field, fields
from operator import attrgetter
from typing import Any, TypeVar, dataclass_transform

T = TypeVar("T")


def _repr(self: Any) -> str:
    shown = (f"{each.name}={getattr(self, each.name)!r}" for each in fields(self) if each.repr)
    return f"{type(self).__qualname__}({', '.join(shown)})"


@dataclass_transform(frozen_default=True, field_specifiers=(field,))
def immutable(cls: type[T]) -> type[T]:
    """Works like `dataclass(frozen=True, slots=True)`."""
    own = {name for name, value in vars(cls).items() if value is not None}
    cls.__doc__ = cls.__doc__ or cls.__name__
    made: Any = dataclass(frozen=True, slots=True, repr=False, eq=False)(cls)
    names = [each.name for each in fields(made) if each.compare]
    key = attrgetter(*names) if names else type

    def equals(self: T, other: object) -> bool:
        if other.__class__ is not self.__class__:
            return NotImplemented  # type: ignore[no-any-return]
        return bool(key(self) == key(other))

    methods = {"__repr__": _repr, "__eq__": equals, "__hash__": lambda self: hash(key(self))}
    for name in methods.keys() - own:
        setattr(made, name, methods[name])
    return made  # type: ignore[no-any-return]
