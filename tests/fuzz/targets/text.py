"""Placeholders in each kind of file, the importer of dotenv files, and the masking of output."""

import base64
import json
from itertools import pairwise
from urllib.parse import quote

from cbfs.secrets.placeholders import apply_edits, find_placeholders
from cbss_agent.placeholders import json_text
from cbss_agent.placeholders.env_file import EnvFile
from cbss_agent.placeholders.masking import Masker
from cbss_agent.placeholders.redaction import Redactor
from cbss_agent.placeholders.resolve import resolve
from tests.fuzz.contract import Target, split
from tests.support.masking import mask

VALUES = {"A": b"plain-value-1", "B": 'it\'s "odd"\n\\ $(x) # \u00e9'.encode(), "C": b"", "D": b"\xff\0binary"}
_DOTENV = "# note ${A}\nexport X=${A}\nY = \"a\\n${B} $HOME\" # c\nZ='$<B>'\r\nW=${PORT:-${A}}\nV=${C}\n"


def _placeholders(file_name, text):
    def run(data):
        edits = resolve(file_name, data, VALUES)
        edges = [0, *(edge for edit in edits for edge in edit[:2]), len(data)]
        assert all(first <= second for first, second in pairwise(edges))
        assert find_placeholders(data, VALUES) or not edits
        if file_name.endswith(b".json") and json_text.parsed(data) is not None:
            assert json_text.parsed(apply_edits(data, edits)) is not None

    return Target([text.encode(encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-32")], run)


def dotenv_placeholders(directory, stack):
    return _placeholders(b".env", _DOTENV)


def json_placeholders(directory, stack):
    strict = _placeholders(b"a.json", '{"a": "x\\\\${A}\\n", "${B}": ["$<B>", 1.5, {"c": "${C}"}]}')
    return Target([*strict.seeds, b"{a: ${B}, /* ${A} */ b: '${B}\\\n'} // ${A}"], strict.run)


def toml_placeholders(directory, stack):
    text = "[t.${A}]\na = \"${B}\" # ${A}\nb = '${B}'\nc = [${A}, {d = '''\n${B}'''}]\ne = \"\"\"${C}\\\n x\"\"\"\n"
    return _placeholders(b"a.toml", text)


def yaml_placeholders(directory, stack):
    text = (
        "a: ${A} # ${A}\nb: ['${B}', {c: \"x${B}\"}]\nd: |- # c\n  ${B}\n  e\nf: &g !!str >\n  ${C}\n---\n- {{ ${A}\n"
    )
    return _placeholders(b"a.yaml", text)


def plain_placeholders(directory, stack):
    return _placeholders(b"notes", "${A} and $<B> and ${OTHER} $${C}")


def env_import(directory, stack):
    def run(data):
        found = EnvFile.parse(data)
        again = EnvFile.parse(found.rewritten(found.values))
        assert not again.values
        assert again.skipped.keys() == found.values.keys() | found.skipped.keys()

    text = '# note\nexport A=one # c\nB = "two\\n\\"2"\r\nC=\'three\nlines\'\nD=${A}\nE=\nF=sk-***\nG=$(date)\nA=last\n'
    return Target([text.encode(encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16")], run)


def masking(directory, stack):
    """The first byte is the size of the pieces in which the output comes."""

    def run(data):
        step, output = split(data, 1)
        masker, step = Masker(VALUES), step + 1 + len(output) // 256
        shown = b"".join(masker.feed(output[at : at + step]) for at in range(0, len(output), step)) + masker.finish()
        assert shown == mask(output, VALUES)
        assert not any(value in shown for value in VALUES.values() if value)

    output = b" ".join([*VALUES.values(), quote(VALUES["B"]).encode(), b"plain-plain-value-1"])
    return Target([bytes([step]) + output for step in (0, 6, 255)], run)


def redaction(directory, stack):
    redactor = Redactor(VALUES)

    def run(data):
        assert VALUES["A"] not in redactor.data(data)
        redactor.text(data.decode(errors="surrogateescape"), any_case=True)
        if json_text.parsed(data) is not None:
            assert json_text.parsed(masked := redactor.json(data)) is not None
            assert VALUES["A"] not in masked
            list(json_text.string_values(data))

    odd = VALUES["B"].decode()
    document = {"a": [odd, json.dumps(quote(odd)), 12345678.5], "blob": base64.b64encode(b"u:" + VALUES["A"]).decode()}
    return Target([json.dumps(document).encode(), b"plain&#45;value%2d1 \\ud83d\\ude00 &amp;\\x41+" + VALUES["A"]], run)


TARGETS = (
    dotenv_placeholders,
    json_placeholders,
    toml_placeholders,
    yaml_placeholders,
    plain_placeholders,
    env_import,
    masking,
    redaction,
)
