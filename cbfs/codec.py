"""Bincode 1 with fixed-width integers, driven by type annotations.

| Annotation                   | Bytes                                              |
|------------------------------|----------------------------------------------------|
| `U8` … `U128`, `I64`         | little-endian                                      |
| `bool`                       | one byte, 0 or 1                                   |
| `bytes`, `str`               | u64 length, then the bytes (UTF-8 for `str`)       |
| a `FixedBytes` subclass      | the bytes alone                                    |
| `tuple[T, ...]`              | u64 count, then the items                          |
| dataclass, `NamedTuple`      | the fields in order                                |
| `T | None`                   | one byte, 0 or 1, then the value                   |
| `IntEnum`, union of records  | u32 tag (a union counts from 0), then the variant  |

Each value has one encoding, and anything else is refused, trailing bytes included. A record's reader
and writer are generated once as flat Python source, because the mount decodes an inode per lookup.
"""

import dataclasses
import enum
import functools
import os
import struct
import types
import typing
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Annotated, Any, ClassVar, Generic, NamedTuple, Self, TypeVar

from cbfs.errors import DecodeError, InvalidError, NewerVersionError

U8 = Annotated[int, "B"]
U16 = Annotated[int, "H"]
U32 = Annotated[int, "I"]
U64 = Annotated[int, "Q"]
I64 = Annotated[int, "q"]
View = Annotated[bytes, "view"]
"""Encoded as `bytes`, and decoded as a `memoryview` of the input, so that a large field is not copied."""
U128 = Annotated[int, "u128"]

T = TypeVar("T")


class FixedBytes(bytes):
    """Bytes of one length. Each id, hash and key subclasses this, so that they cannot be mixed up."""

    __slots__ = ()
    SIZE: ClassVar[int]

    def __new__(cls, value: bytes) -> Self:
        if len(value) != cls.SIZE:
            raise InvalidError(f"{cls.__name__} takes {cls.SIZE} bytes, not {len(value)}")
        return bytes.__new__(cls, value)

    @classmethod
    def random(cls) -> Self:
        return cls(os.urandom(cls.SIZE))

    @classmethod
    def parse(cls, text: str) -> Self:
        try:
            return cls(bytes.fromhex(text.removeprefix("0x")))
        except (ValueError, InvalidError):
            raise InvalidError(f"{cls.__name__} takes {2 * cls.SIZE} hexadecimal digits") from None

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.hex()})"

    def __str__(self) -> str:
        return self.hex()


def _fields(kind: Any) -> dict[str, Any]:
    hints = typing.get_type_hints(kind, include_extras=True)
    names = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else kind._fields
    return {name: hints[name] for name in names}


def _is(kind: Any, base: type) -> bool:
    return isinstance(kind, type) and issubclass(kind, base)


def _variants(kind: Any) -> tuple[Any, ...]:
    return typing.get_args(kind) if typing.get_origin(kind) in (typing.Union, types.UnionType) else ()


def _without_none(variants: tuple[Any, ...]) -> Any:
    return functools.reduce(lambda a, b: a | b, [kind for kind in variants if kind is not types.NoneType])


class _Source:
    """The body of one generated function. Neighbouring fixed-width values share one `struct` call."""

    def __init__(self) -> None:
        self._lines: list[str] = []
        self._scope: dict[str, Any] = {}
        self._depth = 1
        self._count = 0
        self._run: list[tuple[str, str]] = []

    def variable(self) -> str:
        self._count += 1
        return f"v{self._count}"

    def constant(self, value: Any) -> str:
        name = self.variable()
        self._scope[name] = value
        return name

    def fixed(self, code: str, expression: str) -> None:
        self._run.append((code, expression))

    def line(self, text: str) -> None:
        self._end_run()
        self._lines.append("    " * self._depth + text)

    @contextmanager
    def block(self, header: str) -> Iterator[None]:
        self.line(header)
        self._depth += 1
        yield
        self.line("pass")
        self._depth -= 1

    def _end_run(self) -> None:
        if run := self._run:
            self._run = []
            layout = struct.Struct("<" + "".join(code for code, _ in run))
            self.line(self._transfer(layout, ", ".join(expression for _, expression in run)))

    def _transfer(self, layout: struct.Struct, values: str) -> str:
        raise TypeError("a reader or a writer is needed")

    def function(self, parameters: str, result: str) -> Any:
        self.line(f"return {result}")
        exec("\n".join([f"def generated({parameters}):", *self._lines]), self._scope)
        return self._scope["generated"]


class _Writer(_Source):
    def _transfer(self, layout: struct.Struct, values: str) -> str:
        return f"out({self.constant(layout.pack)}({values}))"

    def write(self, kind: Any, value: str) -> None:
        kind = bytes if kind == View else kind
        if typing.get_origin(kind) is Annotated:
            code = kind.__metadata__[0]
            if code == "u128":
                self.fixed("16s", f"{value}.to_bytes(16, 'little')")
            else:
                self.fixed(code, value)
        elif kind is bool:
            self.fixed("?", value)
        elif _is(kind, FixedBytes):
            # `struct` would silently pad or truncate bytes of the wrong length.
            self.fixed(f"{kind.SIZE}s", f"({value} if len({value}) == {kind.SIZE} else None)")
        elif _is(kind, enum.IntEnum):
            self.fixed("I", value)
        elif kind is bytes or kind is str:
            data = self.variable()
            self.line(f"{data} = {value}{'.encode()' if kind is str else ''}")
            self.fixed("Q", f"len({data})")
            self.line(f"out({data})")
        elif typing.get_origin(kind) is tuple:
            item = self.variable()
            self.fixed("Q", f"len({value})")
            with self.block(f"for {item} in {value}:"):
                self.write(typing.get_args(kind)[0], item)
        elif types.NoneType in (variants := _variants(kind)):
            self.fixed("?", f"{value} is not None")
            with self.block(f"if {value} is not None:"):
                self.write(_without_none(variants), value)
        elif variants:
            for tag, variant in enumerate(variants):
                with self.block(f"{'elif' if tag else 'if'} type({value}) is {self.constant(variant)}:"):
                    self.fixed("I", str(tag))
                    self.write(variant, value)
            self.line(f"else: raise TypeError(f'{{type({value})}} is not a variant')")
        else:
            for name, field in _fields(kind).items():
                self.write(field, f"{value}.{name}")


class _Reader(_Source):
    def _transfer(self, layout: struct.Struct, values: str) -> str:
        return f"{values}, = {self.constant(layout.unpack_from)}(data, at); at += {layout.size}"

    def _take(self, code: str) -> str:
        name = self.variable()
        self.fixed(code, name)
        return name

    def _length(self) -> str:
        length = self._take("Q")
        self.line(f"if {length} > len(data) - at: raise ValueError('a length passes the end')")
        return length

    def read(self, kind: Any) -> str:
        """Emits the reads, and returns an expression for the value."""
        if typing.get_origin(kind) is Annotated and kind != View:
            code = kind.__metadata__[0]
            if code == "u128":
                return f"int.from_bytes({self._take('16s')}, 'little')"
            return self._take(code)
        if kind is bool:
            return f"(False, True)[{self._take('B')}]"
        if _is(kind, FixedBytes):
            return f"bytes.__new__({self.constant(kind)}, {self._take(f'{kind.SIZE}s')})"
        if _is(kind, enum.IntEnum):
            return f"{self.constant(kind)}({self._take('I')})"
        value = self.variable()
        if kind in (bytes, str, View):
            length = self._length()
            self.line(f"{value} = {'memoryview(data)' if kind == View else 'data'}[at:at + {length}]; at += {length}")
            return {View: value, bytes: f"bytes({value})", str: f"str({value}, 'utf-8')"}[kind]
        if typing.get_origin(kind) is tuple:
            length = self._length()
            self.line(f"{value} = []")
            with self.block(f"for _ in range({length}):"):
                self.line(f"{value}.append({self.read(typing.get_args(kind)[0])})")
            return f"tuple({value})"
        if variants := _variants(kind):
            optional = types.NoneType in variants
            tag = self._take("B" if optional else "I")
            for number, variant in enumerate((None, _without_none(variants)) if optional else variants):
                with self.block(f"{'elif' if number else 'if'} {tag} == {number}:"):
                    self.line(f"{value} = {variant and self.read(variant)}")
            self.line("else: raise ValueError('unknown tag')")
            return value
        arguments = "".join(f"{self.read(field)}, " for field in _fields(kind).values())
        if _is(kind, tuple):
            return f"tuple.__new__({self.constant(kind)}, ({arguments}))"
        return f"{self.constant(kind)}({arguments})"


@functools.cache
def _writer(kind: Any) -> Callable[[Any, Callable[[bytes], None]], None]:
    source = _Writer()
    source.write(kind, "value")
    return source.function("value, out", "None")  # type: ignore[no-any-return]


@functools.cache
def _reader(kind: Any) -> Callable[[bytes, int], tuple[Any, int]]:
    source = _Reader()
    return source.function("data, at", f"{source.read(kind)}, at")  # type: ignore[no-any-return]


def prepare(kind: Any) -> None:
    """Generates a type's reader and writer now, and not on first use, so that forks of this process share them."""
    _writer(kind)
    _reader(kind)


def _name(kind: Any) -> str:
    return getattr(kind, "__name__", "record")


def encode_parts(value: Any, kind: Any = None) -> list[bytes]:
    """The encoding in pieces, with each `bytes` field as a piece of its own and not copied."""
    parts: list[bytes] = []
    try:
        _writer(kind or value.__class__)(value, parts.append)
    except (struct.error, OverflowError, UnicodeError) as error:
        raise InvalidError(f"a field of {_name(type(value))} is out of range: {error}") from None
    return parts


def encode(value: Any, kind: Any = None, *, prefix: bytes = b"") -> bytes:
    """Encodes a record. Anything else, such as a union or a tuple, needs its annotation as `kind`."""
    return b"".join([prefix, *encode_parts(value, kind)])


def decode(kind: type[T], data: bytes, start: int = 0) -> T:
    try:
        value, end = _reader(kind)(data, start)  # type: ignore[arg-type]
    except (struct.error, ValueError, IndexError, InvalidError) as error:
        raise DecodeError(f"malformed {_name(kind)}: {error}") from None
    if end != len(data):
        raise DecodeError(f"malformed {_name(kind)}: {len(data) - end} trailing bytes")
    return value  # type: ignore[no-any-return]


class Older(NamedTuple):
    """A released version of a format: its type, and the function that turns it into the version after it."""

    kind: Any
    upgrade: Callable[[Any], Any]


class Format(Generic[T]):
    """A stored or transmitted form: one version byte, then the bincode.

    It writes `version`, and also reads the versions in `older`, which must run up to it without a gap.
    """

    def __init__(self, kind: Any, version: int = 1, older: Mapping[int, Older] | None = None) -> None:
        self._kind = kind
        self._version = version
        self._prefix = bytes([version])
        self._older = older or {}
        if older and sorted(older) != list(range(version - len(older), version)):
            raise ValueError(f"the older versions of {_name(kind)} must run up to {version} without a gap")

    def dump(self, value: T) -> bytes:
        return encode(value, self._kind, prefix=self._prefix)

    def load(self, data: bytes) -> T:
        if data[:1] == self._prefix:
            return decode(self._kind, data, 1)  # type: ignore[no-any-return]
        if not data:
            raise DecodeError(f"{_name(self._kind)} is empty")
        if (found := data[0]) > self._version:
            raise NewerVersionError(
                f"{_name(self._kind)} has format version {found}, and this release reads up to version "
                f"{self._version}; if a newer release wrote it, upgrade cbfs"
            )
        if found not in self._older:
            raise DecodeError(f"{_name(self._kind)} has format version {found}, which no release wrote")
        value = decode(self._older[found].kind, data, 1)
        for version in range(found, self._version):
            value = self._older[version].upgrade(value)
        return value  # type: ignore[no-any-return]
