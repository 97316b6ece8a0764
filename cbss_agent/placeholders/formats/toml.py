"""TOML. A string that cannot hold its value as it stands becomes a basic string, as does a bare placeholder."""

import re
from collections.abc import Iterator

from cbss_agent.placeholders.escaping import is_printable
from cbss_agent.placeholders.template import Change, Slot, Template

# Every closing delimiter is optional, so that a half-written file is still read in one pass.
_TOKEN = re.compile(
    r"""
      \#[^\r\n]*
    | (?P<string>
          "{3}(?:[^"\\]+|\\.|"(?!""))*"{0,5} | '{3}(?:[^']+|'(?!''))*'{0,5}
        | "(?:[^"\\\r\n]+|\\[^\r\n])*"?      | '[^'\r\n]*'?
      )
    | (?P<bare> [^\s,=\[\]{}"'\#]+ )
    | (?P<mark> [,=\[\]{}\n] )
    """,
    re.VERBOSE | re.DOTALL,
)
_KEY_PART = re.compile(r"[^.]+")


def fill(template: Template) -> Iterator[Change]:
    brackets: list[str] = []
    in_key = True
    for token in _TOKEN.finditer(template.covered, template.start):
        if token.lastgroup == "mark":
            in_key = _follow(token[0], brackets, in_key)
        elif token.lastgroup is None or token[0].isascii():
            continue
        elif token.lastgroup == "string":
            if slots := template.slots_in(*token.span()):
                yield from _fill_string(template, token, slots)
        else:
            for word in _KEY_PART.finditer(template.covered, *token.span()) if in_key else [token]:
                if slots := template.slots_in(*word.span()):
                    yield from template.requote(*word.span(), slots, word[0])


def _follow(mark: str, brackets: list[str], in_key: bool) -> bool:
    """Keeps `brackets` up to date, and says whether a key comes next. A dot divides a key but not a value."""
    if mark == "{" or (mark == "[" and not in_key):
        brackets.append(mark)
    elif mark in "]}" and brackets:
        brackets.pop()
    if mark in "{,":
        return brackets[-1:] == ["{"]
    if mark == "\n" and not brackets:
        return True
    return in_key and mark not in "=}"


def _fill_string(template: Template, token: re.Match[str], slots: list[Slot]) -> Iterator[Change]:
    basic, multiline = token[0][0] == '"', token[0].startswith(('"""', "'''"))
    if not all(_fits(slot.text, basic, multiline) for slot in slots):
        meaning = _meaning(token[0])
        if meaning is None and not basic:
            meaning = token[0].strip("'")
        if meaning is not None:
            return template.requote(*token.span(), slots, meaning)
    return template.escape(*token.span(), slots) if basic else (slot.filled(slot.text) for slot in slots)


def _fits(value: str, basic: bool, multiline: bool) -> bool:
    # A multi-line string drops a first newline, and the space after a line that ends in a backslash.
    if multiline and (not value or value[0] in " \n"):
        return False
    return basic or ("'" not in value and is_printable(value.replace("\n", "") if multiline else value))


def _meaning(string: str) -> str | None:
    import tomllib

    try:
        return str(tomllib.loads(f"value = {string}")["value"])
    except tomllib.TOMLDecodeError:
        return None
