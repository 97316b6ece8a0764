"""Names and sizes as people read them."""

import os

TEXT_SAMPLE_SIZE = 8000
_UNITS = ("B", "KiB", "MiB", "GiB", "TiB", "PiB")


def printable(name: str | bytes | os.PathLike[str]) -> str:
    """One line with no terminal escapes. A byte that cannot be shown appears as `\\xNN`."""
    try:
        text = os.fsencode(name).decode(errors="surrogateescape")
    except UnicodeEncodeError:
        # Text from another machine, such as a commit's message, need not fit this one's locale.
        text = str(name).encode(errors="backslashreplace").decode()
    if text.isprintable():
        return text
    return "".join(
        character
        if character.isprintable()
        else "".join(f"\\x{byte:02x}" for byte in character.encode(errors="surrogateescape"))
        for character in text
    )


def printable_line(line: bytes) -> str:
    """As `printable`, for a line of a file, whose tabs are kept."""
    return "\t".join(map(printable, line.split(b"\t")))


def size_text(size: int) -> str:
    power = min((max(size, 1).bit_length() - 1) // 10, len(_UNITS) - 1)
    return f"{size / 1024**power:.1f} {_UNITS[power]}" if power else f"{size} B"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def is_text(head: bytes) -> bool:
    """Checks the first `TEXT_SAMPLE_SIZE` bytes as git does, except that UTF-16 with a byte order mark is text too."""
    is_utf16 = head.startswith((b"\xff\xfe", b"\xfe\xff")) and head[2:4] != b"\0\0"
    return is_utf16 or b"\0" not in head[:TEXT_SAMPLE_SIZE]
