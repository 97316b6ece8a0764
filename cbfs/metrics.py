"""A server's metrics, in a form that needs no metrics library."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple


class Sample(NamedTuple):
    """Samples that share a name share its help and kind, and differ in their labels."""

    name: str
    help: str
    value: float
    kind: str = "gauge"
    """Either "gauge", or "counter" for a value that only grows."""
    labels: Mapping[str, str] = MappingProxyType({})
