"""The patterns of one ignore file.

pathspec and dulwich both compile `*a*a*a*a*b` to an expression that backtracks for hours. Here each wildcard but the
last is an atomic group, so a match takes at most the pattern's length times the path's.
"""

import re

_MAX_PATTERN_SIZE = 1024

_Segment = list[bytes]
"""The expressions between the stars of one component of a pattern."""


class IgnoreRules:
    def __init__(self, text: bytes) -> None:
        for_names, for_paths = list[tuple[int, bytes]](), list[tuple[int, bytes]]()
        self.size = len(text)
        self._ignores: list[bool] = []
        for line in text.removeprefix(b"\xef\xbb\xbf").split(b"\n"):
            line = line.removesuffix(b"\r").partition(b"\0")[0]
            if line.startswith(b"#") or len(line) > _MAX_PATTERN_SIZE:
                continue
            line = _without_trailing_spaces(line)
            pattern = line.removeprefix(b"!").removesuffix(b"/")
            if pattern and (expression := _translate(pattern.removeprefix(b"/"))):
                ending = rb"/\Z" if line.endswith(b"/") else rb"/?\Z"
                (for_paths if b"/" in pattern else for_names).append((len(self._ignores), expression + ending))
                self._ignores.append(not line.startswith(b"!"))
        self._for_names, self._for_paths = _Alternatives(for_names), _Alternatives(for_paths)

    def ignores(self, directory: bytes, name: bytes, is_directory: bool) -> bool | None:
        """None if no pattern matches. `directory` is relative to the ignore file, and empty or ends in a slash."""
        name += b"/" if is_directory else b""
        last = max(self._for_names.last_match(name), self._for_paths.last_match(directory + name))
        return None if last < 0 else self._ignores[last]


class _Alternatives:
    """Numbered expressions, tried in one call from the last to the first."""

    def __init__(self, expressions: list[tuple[int, bytes]]) -> None:
        self._numbers = [number for number, _ in reversed(expressions)]
        self._compiled = re.compile(b"|".join(expression + b"()" for _, expression in reversed(expressions)))

    def last_match(self, text: bytes) -> int:
        match = self._compiled.match(text)
        return self._numbers[match.lastindex - 1] if match and match.lastindex else -1


def _without_trailing_spaces(line: bytes) -> bytes:
    stripped = line.rstrip(b" ")
    backslashes = len(stripped) - len(stripped.rstrip(b"\\"))
    return line[: len(stripped) + backslashes % 2]


def _translate(pattern: bytes) -> bytes | None:
    """Returns None for a malformed pattern, which matches nothing."""
    if (segments := _split(pattern)) is None:
        return None
    runs: list[list[bytes]] = [[]]
    for place, segment in enumerate(segments, start=1):
        if len(segment) > 2 and not any(segment):
            runs.append([b"[^/]+"] if place == len(segments) else [])
        else:
            runs[-1].append(b"(?=[^/])" + _join(segment, b"[^/]*"))
    parts = [b"".join(b"(?>%s/)" % each for each in run) for run in runs[:-1]]
    return _join([*parts, b"/".join(b"(?>%s(?![^/]))" % each for each in runs[-1])], b"(?:[^/]+/)*")


def _join(parts: list[bytes], wildcard: bytes) -> bytes:
    """Puts a wildcard between the parts. The earliest match of a middle part is always as good as a later one."""
    if len(parts) == 1:
        return parts[0]
    middle = b"".join(b"(?>%s?%s)" % (wildcard, part) for part in parts[1:-1] if part)
    return parts[0] + middle + wildcard + parts[-1]


def _split(pattern: bytes) -> list[_Segment] | None:
    segments, at = [[b""]], 0
    while at < len(pattern):
        character, at = pattern[at : at + 1], at + 1
        if character == b"*":
            segments[-1].append(b"")
        elif character == b"?":
            segments[-1][-1] += b"[^/]"
        elif character == b"[":
            from dulwich.wildmatch import MalformedPattern, translate_bracket_expression

            try:
                at, expression = translate_bracket_expression(pattern, at)
            except MalformedPattern:
                return None
            segments[-1][-1] += expression
        else:
            if character == b"\\":
                character, at = pattern[at : at + 1], at + 1
            if not character:
                return None
            if character == b"/":
                segments.append([b""])
            else:
                segments[-1][-1] += re.escape(character)
    return segments
