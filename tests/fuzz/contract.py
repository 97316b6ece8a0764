"""What every parser owes any input: it raises only `CbfsError`, and spends time and memory in proportion.

A target adds what is true of its own parser, such as that whatever decodes also encodes to the same bytes.
"""

import random
import time
import tracemalloc
from collections.abc import Callable, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from unittest import mock

from cbfs.errors import CbfsError

_SECONDS, _SECONDS_PER_BYTE = 0.25, 50e-6
_BYTES, _BYTES_PER_BYTE = 4 * 2**20, 1000


@dataclass(frozen=True)
class Target:
    seeds: Sequence[bytes]
    """Valid inputs."""
    run: Callable[[bytes], object]
    sketches: Sequence[bytes] = ()
    """Inputs of the right form, which the rules behind the parser may still refuse."""

    @property
    def starts(self):
        return [*self.seeds, *self.sketches]


@contextmanager
def opened(build, directory):
    """Keys and ids are the same each time, so that a saved input means the same when it is run again."""
    directory.mkdir()
    with ExitStack() as stack:
        with mock.patch("os.urandom", random.Random(0).randbytes):
            target = build(directory, stack)
        yield target


def is_accepted(target, data):
    try:
        target.run(data)
    except CbfsError:
        return False
    return True


def _seconds(target, data):
    start = time.process_time()
    is_accepted(target, data)
    return time.process_time() - start


def _peak(target, data):
    tracemalloc.start()
    try:
        is_accepted(target, data)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def _check(measure, target, data, allowed, unit):
    """Only a second excess counts, because the first may be an import or a cache being filled."""
    if measure(target, data) > allowed:
        assert (spent := measure(target, data)) <= allowed, f"{len(data):,} bytes of input took {spent:,} {unit}"


def check_time(target, data):
    _check(_seconds, target, data, _SECONDS + _SECONDS_PER_BYTE * len(data), "seconds")


def check_memory(target, data):
    _check(_peak, target, data, _BYTES + _BYTES_PER_BYTE * len(data), "bytes")


def split(data, count):
    """The first bytes as numbers that choose among cases, and then the rest."""
    return *data[:count].ljust(count, b"\0"), data[count:]


def pick(choices, number):
    return choices[number % len(choices)]


def round_trip(form, data):
    value = form.load(data)
    assert form.dump(value) == data
    return value
