"""YAML. A scalar that cannot hold its value as it stands, or would stop being a string, becomes double-quoted."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from cbss_agent.placeholders.escaping import is_printable
from cbss_agent.placeholders.template import Change, Slot, Template, interleaved

# The scanner's time grows with the square of the depth of brackets.
_MAX_DEPTH = 100
_LINE = re.compile(r"[^\r\n]+")
_COMMENT = re.compile(r"(?<!\S)#[^\r\n]*")
_PLAIN_VALUE = re.compile(r"[A-Za-z0-9_/][A-Za-z0-9_/.+=@-]*")
# Wider than the numbers, dates, booleans and nulls of YAML 1.1 and 1.2 together.
_NOT_A_STRING = re.compile(r"(?i)[-+]?[0-9.][0-9a-fotxz_.:+\s-]*|[-+]?\.(?:inf|nan)|y|n|yes|no|on|off|true|false|null")
# One stray byte would make the scanner refuse the whole file, so these pass through it as private-use characters.
_UNREADABLE = [*range(9), 11, 12, *range(14, 32), *range(0x7F, 0x85), *range(0x86, 0xA0), *range(0xD800, 0xE000)]
_HIDE = {code: 0x100000 + code for code in _UNREADABLE}
_REVEAL = {hidden: code for code, hidden in _HIDE.items()}


@dataclass(frozen=True, slots=True, repr=False)
class _Scalar:
    start: int
    end: int
    style: str
    """The scalar's first character, or empty if it is plain."""
    meaning: str


def fill(template: Template) -> Iterator[Change]:
    position = template.start
    last = template.slots[-1].start
    try:
        for scalar in _scan(template, position, len(template.text)):
            yield from _fill_scalar(template, scalar)
            position = scalar.end
            if position > last:
                return
    except _MalformedError:
        # The lines of a half-written file or a Helm chart mostly make sense one by one.
        for line in _LINE.finditer(template.covered, position):
            if template.slots_in(*line.span()):
                yield from _fill_line(template, *line.span())


class _MalformedError(Exception):
    pass


def _scan(template: Template, start: int, end: int) -> Iterator[_Scalar]:
    import yaml

    depth = 0
    try:
        for token in yaml.scan(template.covered[start:end].translate(_HIDE), getattr(yaml, "CLoader", yaml.Loader)):
            if isinstance(token, yaml.ScalarToken):
                yield _Scalar(
                    start + token.start_mark.index, start + token.end_mark.index, token.style or "", token.value
                )
            elif isinstance(token, yaml.FlowSequenceStartToken | yaml.FlowMappingStartToken):
                depth += 1
                if depth > _MAX_DEPTH:
                    raise _MalformedError
            elif isinstance(token, yaml.FlowSequenceEndToken | yaml.FlowMappingEndToken):
                depth = max(depth - 1, 0)
    except (yaml.YAMLError, ValueError) as error:
        raise _MalformedError from error


def _fill_line(template: Template, start: int, end: int) -> Iterator[Change]:
    try:
        for scalar in _scan(template, start, end):
            yield from _fill_scalar(template, scalar)
            start = scalar.end
    except _MalformedError:
        if comment := _COMMENT.search(template.covered, start, end):
            end = comment.start()
        # The context is unknown. Escaped, a value at least stays on its line.
        yield from template.escape(start, end, template.slots_in(start, end))


def _fill_scalar(template: Template, scalar: _Scalar) -> Iterator[Change]:
    body, after = scalar.start, ""
    if scalar.style in ("|", ">") and (header := _LINE.match(template.covered, scalar.start, scalar.end)):
        body = header.end()
        if comment := _COMMENT.search(template.text, scalar.start, body):
            after = f" {comment[0]}"
        if ending := re.search(r"(?:\r\n|[\r\n\x85\u2028\u2029])(?= *\Z)", template.text[body : scalar.end]):
            after += template.text[body + ending.start() : scalar.end]
    if not (slots := template.slots_in(body, scalar.end)):
        return
    if not _fits(template, scalar, slots):
        yield from template.requote(scalar.start, scalar.end, slots, scalar.meaning.translate(_REVEAL), after)
    elif scalar.style == '"':
        yield from template.escape(scalar.start, scalar.end, slots)
    else:
        yield from (slot.filled(slot.text) for slot in slots)


def _fits(template: Template, scalar: _Scalar, slots: list[Slot]) -> bool:
    values = [slot.text for slot in slots]
    if not scalar.style:
        whole = interleaved(template.literals(scalar.start, scalar.end, slots), values)
        return all(map(_PLAIN_VALUE.fullmatch, values)) and not _NOT_A_STRING.fullmatch(whole)
    # Space next to a line break is folded away or taken for indentation, and `---` may end the document.
    if not is_printable(template.text[scalar.start : scalar.end]) and any(
        not value or value != value.strip(" ") or value.startswith(("---", "...")) for value in values
    ):
        return False
    if scalar.style == "'" and any("'" in value for value in values):
        return False
    return scalar.style == '"' or all(map(is_printable, values))
