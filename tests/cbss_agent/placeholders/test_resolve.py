import io
import json
import subprocess
import time
import tomllib

import pytest
import yaml
from dotenv import dotenv_values
from hypothesis import example, given, settings
from hypothesis import strategies as st

from cbfs.errors import InvalidError
from cbfs.secrets.placeholders import apply_edits
from cbss_agent.placeholders.env_file import EnvFile
from cbss_agent.placeholders.resolve import resolve, written_forms

AWKWARD = [
    *[
        "",
        " ",
        " a ",
        "no",
        "123",
        "1e3",
        "~",
        "a: b",
        "- a",
        "---",
        "a #b",
        "#a",
        "{a}",
        "é😀",
        "\t",
        "\x7f\x85\u2028",
    ],
    *["it's", 'say "hi"', "'''", '"""', "a\\", "a\\\\b", "\\n", "x$y\\z", "${OTHER}", "$", "a\nb\n", "\na", "a\r\nb"],
    *["$(touch ran)", "`touch ran`", "'; touch ran; '", "'\"`touch ran`$(touch ran)\\", "a\nB=1", "\\`touch ran\\`'"],
]
VALUES = st.lists(st.sampled_from([*AWKWARD, *"'\"\\$`{}\n\r =a"]) | st.text(max_size=2), max_size=5).map("".join)

TEMPLATES = {
    ".env": """\
# ${K}
BARE=${K}
export SINGLE='${K}' # ${K}
DOUBLE="${K}"
GAP= $<K>
URL=postgres://u:${K}@h/?a=1&b=${K}
WORDS=Bearer ${K} # it's a comment
ESCAPED="a\\"b\\n${K}\\\\"
LINES='one
${K}${K}'
PRICE=$${K}{
SLASH="\\${K}n"
REFERS=${PLACE}/${K}
LAST=1
""",
    "a.json": '{"a": "${K}", "b": ["x\\\\${K}\\"$<K>"], "url": "http://${K}/*", "last": 1}',
    "a.toml": """\
# ${K}
basic = "x\\t${K}" # ${K}
literal = 'c:\\${K}"'
long = \"\"\"${K}
""${K}" \\
   ${K}\"\"\"
long_literal = '''${K}
''${K}'''''
inline = { a = '${K}', b = ["${K}", '#${K}'] }
""",
    "a.yaml": """\
# é😀 ${K}
plain: ${K} # ${K}
part: a"b\\${K}-$<K>
folded plain: one
  ${K} two
single: 'it''s ${K}'
double: "\\t${K}"
long double: "${K}
  ${K}
  end"
long single: '${K}

  ${K}'
flow: [${K}, {a: ${K}}, x${K}]
literal: | # ${K}
  ${K}
  # ${K}

folded: >-
  one
  ${K}
  two
list:
  - &anchor ${K}
  - *anchor
  - |+
    ${K}

last: |
  ${K}""",
}
PARSERS = {
    ".env": lambda text: dict(dotenv_values(stream=io.StringIO(text, newline=None))),
    "a.json": json.loads,
    "a.toml": tomllib.loads,
    "a.yaml": yaml.safe_load,
}


def resolved(name, text, encoding="utf-8", **values):
    data = text.encode(encoding)
    edits = resolve(name.encode(), data, {key: value.encode() for key, value in values.items()})
    edges = [edge for edit in edits for edge in edit[:2]]
    assert edges == sorted(edges)
    return apply_edits(data, edits).decode(encoding)


def expected(name, text, value):
    def substitute(item):
        if isinstance(item, dict):
            return {key: substitute(inner) for key, inner in item.items()}
        if isinstance(item, list):
            return [substitute(inner) for inner in item]
        return item.replace("Ω", value) if isinstance(item, str) else item

    return substitute(PARSERS[name](text.replace("${K}", "Ω").replace("$<K>", "Ω")))


@pytest.mark.parametrize("name", TEMPLATES)
@pytest.mark.parametrize(("line_end", "encoding"), [("\n", "utf-8"), ("\r\n", "utf-16-be")])
def test_every_context_carries_awkward_values(name, line_end, encoding):
    text = TEMPLATES[name].replace("\n", line_end)
    for value in AWKWARD:
        result = resolved(name, "\ufeff" + text, encoding, K=value, OTHER="wrong")
        assert PARSERS[name](result.removeprefix("\ufeff")) == expected(name, text, value)


@pytest.mark.parametrize("name", TEMPLATES)
@settings(max_examples=40)
@given(value=VALUES.filter(lambda value: "\0" not in value))
def test_every_context_carries_any_value(name, value):
    assert PARSERS[name](resolved(name, TEMPLATES[name], K=value)) == expected(name, TEMPLATES[name], value)


@pytest.mark.parametrize("name", TEMPLATES)
@settings(max_examples=40)
@given(before=VALUES, after=VALUES)
@example(before="'\"", after="\\\\b")
def test_a_resolved_file_can_be_stored_again_without_its_values(name, before, after):
    # A backslash in the file's own text, next to one of these, cannot be told from an escape.
    value = f"{before}s3cr3t-value{after}".replace("\0", "").lstrip('"\\').rstrip("\\")
    stored = resolved(name, TEMPLATES[name], K=value).encode()
    for form, placeholder in sorted(written_forms("K", value.encode()).items(), key=lambda item: -len(item[0])):
        stored = stored.replace(form, placeholder)
    assert b"s3cr3t" not in stored
    assert PARSERS[name](resolved(name, stored.decode(), K=value)) == expected(name, TEMPLATES[name], value)


@given(value=VALUES.filter(lambda value: "\0" not in value), quote=st.sampled_from(["", "'", '"']))
@example(value="a\nB=1", quote="")
@example(value="${CBFS_UNSET:-$}'`", quote="")
def test_importing_a_resolved_file_never_changes_a_value(value, quote):
    file = EnvFile.parse(resolved(".env", f"K={quote}${{K}}{quote}\n", K=value).encode(), {"K"})
    assert file.values == {"K": value.encode()} or (not file.values and list(file.skipped) == ["K"])


def test_bash_reads_the_same_values_and_runs_none_of_them(tmp_path):
    names = ["BARE", "SINGLE", "DOUBLE", "GAP", "URL", "WORDS", "LINES", "PRICE"]
    script = 'PLACE=/p; set -a; . ./.env; printf "%s\\0" "$REFERS" ' + " ".join(f'"${name}"' for name in names)
    for value in AWKWARD:
        (tmp_path / ".env").write_bytes(resolved(".env", TEMPLATES[".env"], K=value).encode())
        result = subprocess.run(["bash", "-c", script], cwd=tmp_path, capture_output=True)
        assert (result.stderr, list(tmp_path.glob("ran*"))) == (b"", [])
        if "\r" not in value and "\nB=" not in value:
            wanted = expected(".env", TEMPLATES[".env"], value)
            assert result.stdout.decode().split("\0")[:-1] == [f"/p/{value}", *(wanted[name] for name in names)]


@pytest.mark.parametrize(
    ("name", "text", "value", "result"),
    [
        (".env", "K=${K}", "sk-abc_123", "K=sk-abc_123"),
        (".env.local", 'K="${K}"', "pa$word", "K='pa$word'"),
        ("dir/prod.env", "K=${K}", "it's", 'K="it\'s"'),
        (".env", "K=${X:-${K}}", "a b", 'K="${X:-a b}"'),
        (".envrc", "use ${K} # ${K}\nA=$(f ${K})", "token", "use token # ${K}\nA=$(f token)"),
        (".envrc", "use ${K}", "a;b", "use ${K}"),
        (".envrc", 'A="$(f ${K})"', "a;b", "A='$(f a;b)'"),
        (".env.json", '{"a": ${K}, ${K}: 1}', "12", '{"a": "12", "12": 1}'),
        ("a.jsonc", '// "${K}\n/* ${K} */ "${K}"', "*/\n", '// "${K}\n/* ${K} */ "*/\\n"'),
        ("a.json5", "{a: '${K}'}", "it's", "{a: 'it\\u0027s'}"),
        ("a.json", '["\\${K}', '"', '["\\\\\\"'),
        ("a.toml", "[t.${K}]\na = ${K}\nb = [v1.${K}]", "x.y", '[t."x.y"]\na = "x.y"\nb = ["v1.x.y"]'),
        ("A.YML", "a: ${K}\nb: |\n  ${K}\n", "sk-abc_123", "a: sk-abc_123\nb: |\n  sk-abc_123\n"),
        ("a.yaml", "a: | # why\n  ${K}\nb: 1", "x\ny", 'a: "x\\ny\\n" # why\nb: 1'),
        ("a.yaml", "a: @bad\nb: ${K} # ${K}\nc: '${K}", "x\ny", 'a: @bad\nb: "x\\ny" # ${K}\nc: \'x\\ny'),
        ("env", "# ${K} ${HOME}", "'\n", "# '\n ${HOME}"),
    ],
)
def test_spellings(name, text, value, result):
    assert resolved(name, text, K=value) == result


def test_quotes_are_edits_apart_from_the_placeholder():
    assert resolve(b".env", b"K=${K}", {"K": b"a b"}) == [(2, 2, b"'"), (2, 6, b"a b"), (6, 6, b"'")]


def test_other_files_get_raw_bytes():
    assert resolve(b"key.pem", b"\xe9${K}", {"K": b"\xff\0"}) == [(1, 5, b"\xff\0")]


@pytest.mark.parametrize(
    ("name", "data", "value", "cause"),
    [
        *[(name, text.encode(), b"hunter2\xff", "not UTF-8") for name, text in TEMPLATES.items()],
        ("a.txt", "${K}".encode("utf-16"), b"hunter2\xff", "not UTF-8"),
        (".env", b"A=${K}", b"hunter2\0", "NUL"),
        (".env", b"A=${X:-${K}}", b"hunter2}", "default"),
    ],
)
def test_a_value_that_cannot_be_carried_is_refused_by_name(name, data, value, cause):
    with pytest.raises(InvalidError, match=f"^K .*{cause}") as caught:
        resolve(name.encode(), data, {"K": value})
    assert "hunter2" not in str(caught.value)
    assert caught.value.__context__ is None


@pytest.mark.parametrize("name", TEMPLATES)
def test_a_file_cut_off_anywhere_still_resolves(name):
    for size in range(len(TEMPLATES[name])):
        assert "\U0010fffd" not in resolved(name, TEMPLATES[name][:size], K="a'\"\nb")


@pytest.mark.parametrize("name", TEMPLATES)
def test_repetitive_files_take_linear_time(name):
    started = time.process_time()
    for unit in ["[", "${", " ", '"\\', "/*", "\\"]:
        resolved(name, "a=" + unit * 40_000 + "x${K}", K="a b")
    assert time.process_time() - started < 5


def test_written_forms():
    assert written_forms("K", b"1234567") == {}
    assert written_forms("K", b"sk-abc_123") == {
        "sk-abc_123".encode(encoding): "${K}".encode(encoding) for encoding in ("utf-8", "utf-16-le", "utf-16-be")
    }
    assert written_forms("K", b"\xff" * 8)[b"\xff" * 8] == b"${K}"
    assert {b'caf\\u00e9\\"\\n12', 'café\\"\\n12'.encode()} <= set(written_forms("K", 'café"\n12'.encode()))
