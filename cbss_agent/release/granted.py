"""A value that has been released for one job."""

from dataclasses import field

from cbfs.immutable import immutable


@immutable
class Granted:
    """`hosts` are those to which its policy lets it be sent, or None for any."""

    value: bytes = field(repr=False)
    hosts: tuple[str, ...] | None = None
