"""dotenv files, which have three readers that disagree.

python-dotenv must get each value exactly, and a shell that sources the file must never run any part of one. Within
those rules the spelling is the one that bash and Node's dotenv also read, if there is one: bare, then in single
quotes, then in double quotes.
"""

import re
from collections.abc import Callable, Iterator, Sequence

from cbss_agent.placeholders.env_grammar import Assignment, statements, swallows_assignment, unescaped
from cbss_agent.placeholders.escaping import DOTENV_ESCAPE_PATTERN, dotenv_double_quoted, dotenv_one_line
from cbss_agent.placeholders.template import Change, Slot, Template, ends_in_escape, interleaved

_PLAIN = re.compile(r"[A-Za-z0-9_@%+=:,./-]+")
# Our own escapes count, because a tool may have saved the file with them in it.
_REFERENCE = re.compile(rf"""({DOTENV_ESCAPE_PATTERN}|\$\{{[^${{}}`"'\\\r\n]*\}}|\$[A-Za-z_]\w*)""")
_SPLITS_IN_A_SHELL = re.compile(r"""[\s;&|<>()'"\\]""")
_COMMAND = re.compile(r"\$\(|`")
_NOT_FOR_SINGLE_QUOTES = re.compile(r"['\r]|\\(?:\\|\Z)|\$\{")


def fill(template: Template) -> Iterator[Change]:
    for statement in statements(template.covered, template.start):
        slots = template.slots_in(statement.start, statement.end)
        if not isinstance(statement, Assignment):
            yield from _fill_where_plain(slots)
            continue
        if not statement.key.isascii():
            key_start = template.covered.rindex(statement.key, 0, statement.equals)
            yield from _fill_where_plain(template.slots_in(key_start, statement.equals))
        if slots:
            yield from _close_gap(template, statement)
            yield from _fill_value(template, statement, slots)


def _fill_where_plain(slots: Sequence[Slot]) -> Iterator[Change]:
    """Fills slots outside any value. The quoting there is unknown, so only values that need none are filled in."""
    return (slot.filled(slot.text) for slot in slots if _PLAIN.fullmatch(slot.value.decode(errors="replace")))


def _close_gap(template: Template, assignment: Assignment) -> Iterator[Change]:
    """Removes the space in `KEY= value`, which a shell would run as the command `value`."""
    opening = assignment.start - len(assignment.quote)
    if opening > assignment.equals + 1 and not template.text[assignment.equals - 1].isspace():
        yield Change(assignment.equals + 1, opening, "")


def _fill_value(template: Template, assignment: Assignment, slots: list[Slot]) -> Iterator[Change]:
    for slot in slots:
        if b"\0" in slot.value:
            raise slot.refusal("its value holds a NUL, which no environment variable can")
    old_quote = assignment.quote
    values = [slot.text for slot in slots]
    written = template.literals(assignment.start, assignment.end, slots)
    if _fits(old_quote, written, values):
        return (slot.filled(value) for slot, value in zip(slots, values, strict=True))

    literals = [unescaped(literal, old_quote) for literal in written]
    whole = interleaved(literals, values)
    rest = [_REFERENCE.sub("_", literal) for literal in literals]
    # A shell expands nothing between single quotes, so references are not moved into them.
    may_be_single = old_quote == "'" or rest == literals
    spell: Callable[[str], str]
    if _has_open_reference(rest):
        quote, spell = '"', dotenv_double_quoted
        literals = _round_defaults(literals, slots)
    elif (
        may_be_single
        and not _NOT_FOR_SINGLE_QUOTES.search(interleaved(rest, values))
        and not swallows_assignment(whole)
    ):
        quote, spell = "'", str
    else:
        quote, spell = '"', dotenv_one_line if swallows_assignment(whole) else dotenv_double_quoted
        literals = [
            "".join(part if index % 2 else spell(part) for index, part in enumerate(_REFERENCE.split(literal)))
            for literal in literals
        ]
    literals[0] = quote + literals[0]
    literals[-1] += quote
    return template.rewrite(assignment.start - len(old_quote), assignment.end + len(old_quote), slots, literals, spell)


def _fits(quote: str, written: Sequence[str], values: Sequence[str]) -> bool:
    """Whether the values can go in as they are, with nothing round them changed."""
    if any(ends_in_escape(literal) or literal.endswith("$") for literal in written[:-1]):
        return False
    rest = [_REFERENCE.sub("_", literal) for literal in written]
    in_command = any(map(_COMMAND.search, rest))
    if all(map(_PLAIN.fullmatch, values)):
        return bool(quote) or in_command or not any(map(_SPLITS_IN_A_SHELL.search, rest))
    return (
        quote == '"'
        and not in_command
        and not any("$" in literal for literal in rest)
        and all(dotenv_double_quoted(value) == value for value in values)
        and not swallows_assignment(interleaved(written, values))
    )


def _has_open_reference(literals: Sequence[str]) -> bool:
    """Whether a reference encloses a slot, as in `${PORT:-${KEY}}`, or is otherwise more than a name and a default."""
    text = "".join(literals)
    return 0 <= text.find("${") < text.rfind("}")


def _round_defaults(literals: Sequence[str], slots: Sequence[Slot]) -> list[str]:
    """References cannot nest in python-dotenv, so here neither the values nor the text round them can be escaped."""
    for slot in slots:
        if re.search(r"""[$`"'\\}\r\n]""", slot.text):
            raise slot.refusal("its value needs escapes, which do not work inside a ${NAME:-default} reference")
    # With every `$` opening a `${NAME:-` or `${NAME}`, a shell takes the value for text and not for arithmetic.
    if any(re.search(r"`|\$(?!\{\w+(?::-|\})|[A-Za-z_])", literal) for literal in literals):
        raise slots[0].refusal("the shell syntax round it could run its value as a command")
    return [re.sub(r'[\\"]', r"\\\g<0>", literal) for literal in literals]
