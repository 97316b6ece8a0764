"""A value that has been released for one job."""

from dataclasses import field

from cbfs.immutable import immutable


@immutable
class Granted:
    """`hosts` are those that its policy lets it go to, or None for any."""

    value: bytes = field(repr=False)
    hosts: tuple[str, ...] | None = None
