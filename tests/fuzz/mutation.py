"""Changes to an input that need no coverage to guide them."""

_EDGES = (0, 1, 2, 255, 256, 512, 2**31, 2**32 - 1, 2**53, 2**63 - 1, 2**63, 2**64 - 1)


def _span(data, chance, longest):
    start = chance.randrange(len(data) + 1)
    return start, min(len(data), start + chance.randint(1, longest))


def _counted(data):
    """Where bincode may have a length, and the end of the bytes that it would count."""
    for at in range(min(len(data), 4096) - 7):
        if not data[at + 7] and (end := at + 8 + int.from_bytes(data[at : at + 8], "little")) <= len(data):
            yield at, end


def mutated(data, chance):
    start, end = _span(data, chance, 16)
    match chance.randrange(7):
        case 0:
            return data[:start]
        case 1:
            return data[:start] + data[end:]
        case 2:
            return data[:start] + data[slice(*_span(data, chance, 64))] + data[start:]
        case 3 | 4:
            return data[:start] + chance.choice(_EDGES).to_bytes(8, "little") + data[start + 8 :]
        case 5 if fields := list(_counted(data)):
            at, end = chance.choice(fields)
            size = chance.choice((0, 1, 8, 9, 255, 256, 600, 5000))
            return data[:at] + size.to_bytes(8, "little") + ((data[at + 8 : end] or b"a") * size)[:size] + data[end:]
    return data[:start] + chance.randbytes(1) + data[start + 1 :]


def stretched(data, chance, size):
    """With a few of its bytes repeated until it has about that size."""
    start, end = _span(data, chance, chance.choice((1, 2, 4, 32)))
    return data[:start] + data[start:end] * (max(0, size - len(data)) // max(1, end - start)) + data[end:]
