"""Finding the runs of zeros in a file's bytes, so that they can be kept as holes."""

from collections.abc import Iterator

BLOCK_SIZE = 4096
"""A shorter run is not worth the extent that it would add to the manifest."""

_ZERO_BLOCK = bytes(BLOCK_SIZE)
_STRIDE_BLOCKS = 16
_ZERO_STRIDE = bytes(BLOCK_SIZE * _STRIDE_BLOCKS)


def data_runs(offset: int, data: bytes) -> Iterator[tuple[int, bytes]]:
    """The parts of `data`, found at `offset` of a file, that must be stored, each with its own offset.

    What is left out is every run of zeros that covers a whole block of the file. Data with no such run is not copied.
    """
    position = 0
    for start, end in _zero_runs(-offset % BLOCK_SIZE, data):
        if position < start:
            yield offset + position, data[position:start]
        position = end
    if position < len(data):
        yield offset + position, data[position:]


def _zero_runs(first_block: int, data: bytes) -> Iterator[tuple[int, int]]:
    # Only a block that starts with a zero is compared, so random data costs about one comparison a MiB.
    first_bytes = data[first_block::BLOCK_SIZE]
    block = 0
    while (block := first_bytes.find(0, block)) >= 0:
        start = end = first_block + block * BLOCK_SIZE
        while data.startswith(_ZERO_STRIDE, end):
            end += len(_ZERO_STRIDE)
        while data.startswith(_ZERO_BLOCK, end):
            end += BLOCK_SIZE
        if start < end:
            before, after = data[max(0, start - BLOCK_SIZE) : start], data[end : end + BLOCK_SIZE]
            yield start - len(before) + len(before.rstrip(b"\0")), end + len(after) - len(after.lstrip(b"\0"))
        block += (end - start) // BLOCK_SIZE + 1
