import io

import pytest
from dotenv import dotenv_values

from cbfs.errors import InvalidError
from cbfs.secrets.placeholders import apply_edits
from cbss_agent.placeholders.env_file import EnvFile
from cbss_agent.placeholders.resolve import resolve

SAMPLE = """\
# it's a comment
export HASH=ab#cd # why
SINGLE='x$y\\z'
  EQUALS = a=b\t
DOUBLE="café \\"\\n"#why
PEM="-----BEGIN KEY-----
MIIabc==
-----END KEY-----"
TWICE=first
TWICE=second
EMPTY= # nothing
"""
VALUES = {
    "HASH": b"ab#cd",
    "SINGLE": b"x$y\\z",
    "EQUALS": b"a=b",
    "DOUBLE": 'café "\n'.encode(),
    "PEM": b"-----BEGIN KEY-----\nMIIabc==\n-----END KEY-----",
    "TWICE": b"second",
}
REWRITTEN = """\
# it's a comment
export HASH=${HASH} # why
SINGLE='${SINGLE}'
  EQUALS = ${EQUALS}\t
DOUBLE="${DOUBLE}"#why
PEM="${PEM}"
TWICE=${TWICE}
TWICE=${TWICE}
EMPTY= # nothing
"""


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("mark", "encoding"),
    [
        *[(mark, encoding) for mark in ("", "\ufeff") for encoding in ("utf-8", "utf-16-le", "utf-16-be")],
        ("\ufeff", "utf-32-le"),
        ("\ufeff", "utf-32-be"),
    ],
)
def test_a_file_gives_the_same_values_however_it_was_saved(mark, encoding, line_end):
    def saved(text):
        return (mark + text.replace("\n", line_end)).encode(encoding)

    file = EnvFile.parse(saved(SAMPLE))
    assert list(file.values.items()) == list(VALUES.items())
    assert file.rewritten([]) == saved(SAMPLE)
    stored = file.rewritten(file.values)
    assert stored == saved(REWRITTEN)
    text = apply_edits(stored, resolve(b".env", stored, VALUES)).decode(encoding)
    assert dotenv_values(stream=io.StringIO(text, newline=None)) == dotenv_values(stream=io.StringIO(SAMPLE))


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (b'A="hunter2', "not closed"),
        (b'A="hunter2\nB="other"', "not closed"),
        (b"A='hunter2\nB=2\nC=other'", "not closed"),
        (b'A="hunter2\nNEXT="#other"', "not closed"),
        (b'A="hunter2"x', "after its closing quote"),
        (b"hunter2", "KEY=value"),
        (b"A: hunter2", "KEY=value"),
        (b"=hunter2", "KEY=value"),
        (b"hunter2/x==", "key name"),
        (b"A=hunter2\xe9", "not valid UTF-8"),
        (b"A=hunter2\0", "NUL"),
        (b"A=`hunter2`", "backquotes"),
        ("A=\u201chunter2\u201d".encode(), "curly"),
        pytest.param(b"A=hunter2" + b"x" * 65536, "over 64", id="large"),
    ],
)
def test_a_bad_line_is_named_but_not_shown(line, cause):
    with pytest.raises(InvalidError, match=f"^line 3: .*{cause}") as caught:
        EnvFile.parse(b"GOOD=1\r\n\r" + line + b"\n")
    assert "hunter2" not in str(caught.value)


@pytest.mark.parametrize(
    "value",
    ["", '""', "${A}", "'$<ANY>'", "***", "x${B}", '"x$<B>"', "${B:-x}", "'x${KNOWN}'", "'x${OTHER}'", "$(cat key)"],
)
def test_what_is_not_a_value_is_skipped(value):
    file = EnvFile.parse(f"A=earlier\nA={value}\nOTHER=1".encode(), {"KNOWN"})
    assert (file.values, list(file.skipped)) == ({"OTHER": b"1"}, ["A"])


def test_single_quotes_keep_a_reference_to_nothing_known():
    assert EnvFile.parse(b"A='x${B}'").values == {"A": b"x${B}"}


def test_values_have_no_readable_repr():
    assert "hunter2" not in repr(EnvFile.parse(b"A=hunter2"))
