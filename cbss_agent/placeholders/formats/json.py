"""JSON, with the comments of JSONC and the single quotes of JSON5. A bare placeholder becomes a string."""

import re
from collections.abc import Iterator

from cbss_agent.placeholders.escaping import json5_single_quoted
from cbss_agent.placeholders.template import Change, Template

# Every closing delimiter is optional, so that a half-written file is still read in one pass.
_TOKEN = re.compile(
    r"""
      //[^\r\n]* | /\*.*?(?:\*/|\Z)
    | (?P<double> "[^"\\\r\n]*(?:\\(?:\r\n|.)[^"\\\r\n]*)*"? )
    | (?P<single> '[^'\\\r\n]*(?:\\(?:\r\n|.)[^'\\\r\n]*)*'? )
    | (?P<bare> (?:[^\s,:\[\]{}"'/]|/(?![/*]))+ )
    """,
    re.VERBOSE | re.DOTALL,
)


def fill(template: Template) -> Iterator[Change]:
    for token in _TOKEN.finditer(template.covered, template.start):
        start, end = token.span()
        if token.lastgroup is None or token[0].isascii() or not (slots := template.slots_in(start, end)):
            continue
        if token.lastgroup == "bare":
            yield from template.requote(start, end, slots, token[0])
        elif token.lastgroup == "single":
            yield from template.escape(start, end, slots, json5_single_quoted)
        else:
            yield from template.escape(start, end, slots)
