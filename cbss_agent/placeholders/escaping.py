"""Escapes a value for each kind of quoted string. Code that writes values and code that searches for them share it."""

import re

# Controls, and what YAML takes for a line break or refuses to read.
_UNPRINTABLE = r"\x00-\x1f\x7f-\x9f\u2028\u2029\ufeff\ufffe\uffff"
_SHORT_ESCAPES = {"\\": "\\\\", '"': '\\"', "\b": "\\b", "\f": "\\f", "\n": "\\n", "\r": "\\r", "\t": "\\t"}

# python-dotenv has no escape for `$`, but it and the shells agree on the default of a variable that is not set.
DOTENV_DOLLAR = "${CBFS_UNSET:-$}"
# python-dotenv keeps the backslash that a shell needs before a backquote, so each gets its own part. It reads three
# unset variables, the first with a backquote as its default. bash reads two: the `+` one is empty and never
# evaluated, and the last gives the backquote.
DOTENV_BACKQUOTE = r"${CBFS_UNSET+:-`}${CBFS_UNSET+`}${CBFS_UNSET-\`}"
DOTENV_ESCAPE_PATTERN = f"{re.escape(DOTENV_DOLLAR)}|{re.escape(DOTENV_BACKQUOTE)}"
_DOTENV_ESCAPES = {"\\": "\\\\", '"': '\\"', "\r": "\\r", "$": DOTENV_DOLLAR, "`": DOTENV_BACKQUOTE}
# Node's dotenv undoes none of these but `\r`, so a `\` or `$` that means nothing to the others is left alone.
_DOTENV_SPECIAL = r"""["\r`]|\\(?=[\\'"abfnrtv$`\r\n]|\Z)|\$(?![ %^&)=+,./:;>|\]}~])"""


def is_printable(text: str) -> bool:
    return not re.search(f"[{_UNPRINTABLE}]", text)


def double_quoted(text: str) -> str:
    """Uses only the escapes that JSON, YAML and TOML share."""
    return re.sub(rf'[\\"{_UNPRINTABLE}]', lambda match: _SHORT_ESCAPES.get(match[0], f"\\u{ord(match[0]):04x}"), text)


def json5_single_quoted(text: str) -> str:
    return double_quoted(text).replace("'", "\\u0027")


def dotenv_double_quoted(text: str) -> str:
    return re.sub(_DOTENV_SPECIAL, lambda match: _DOTENV_ESCAPES[match[0]], text)


def dotenv_one_line(text: str) -> str:
    return dotenv_double_quoted(text).replace("\n", "\\n")


def spellings(value: bytes) -> list[bytes]:
    """Returns the value and each escaped form that it may have in a UTF-8 file, without enclosing quotes."""
    forms = [value]
    if not re.fullmatch(rb"[\w.+/=:@-]*", value):
        import json

        text = value.decode(errors="surrogateescape")
        dotenv = dotenv_double_quoted(text)
        escaped = [double_quoted(text), json5_single_quoted(text), dotenv, dotenv_one_line(text)]
        escaped += [json.dumps(text, ensure_ascii=ascii_only)[1:-1] for ascii_only in (True, False)]
        # Single quotes as YAML and python-dotenv's `set_key` write them. A spelling that only adds to the value's ends
        # is left out: it would take a quote or a backslash from the text next to a value that is not escaped at all.
        single_quoted = text.replace("'", "''"), text.replace("\\", "\\\\").replace("'", "\\'")
        escaped += [form for form in single_quoted if text not in form]
        escaped += [re.sub(r"(?<!\r)\n", "\r\n", form) for form in (text, dotenv)]  # an editor that saves CRLF
        forms += [form.encode(errors="surrogateescape") for form in escaped]
    return list(dict.fromkeys(forms))
