import base64
import html
import json
from urllib.parse import quote, quote_plus

from hypothesis import given, settings
from hypothesis import strategies as st

from cbfs_runner.mcp.stdio import Lines, ServerOutput, with_values
from cbss_agent.placeholders.redaction import Redactor

SPELLINGS = [
    lambda text: text,
    lambda text: json.dumps(text)[1:-1].replace("/", "\\/").replace("+", "\\u002B"),
    lambda text: json.dumps(json.dumps(text)[1:-1])[1:-1],
    lambda text: "".join(f"%{byte:02x}" for byte in text.encode()),
    lambda text: quote(quote_plus(text)),
    html.escape,
    lambda text: base64.b64encode(text.encode()).decode(),
    lambda text: quote(base64.b64encode(text.encode()), safe=""),
    lambda text: base64.urlsafe_b64encode(text.encode()).decode().rstrip("="),
]


@settings(max_examples=60)
@given(st.text("aZ4 +/%&\"'\\\n<é😀", min_size=4, max_size=30))
def test_every_spelling_is_masked_and_the_text_around_it_is_kept(middle):
    value = f"sk-{middle}y"
    redactor = Redactor({"KEY": value.encode()})
    for spell in SPELLINGS:
        assert redactor.text(f"%41\\n({spell(value)})&amp;") == "%41\\n(${KEY})&amp;"
        masked = redactor.json(json.dumps({"n": 1.5, "text": f"({spell(value)})"}).encode())
        assert json.loads(masked) == {"n": 1.5, "text": "(${KEY})"}


def test_base64_is_masked_at_each_alignment_and_across_lines():
    value = bytes(range(100, 220))
    for lead in (b"", b"u", b"u:", b"us:"):
        masked = Redactor({"KEY": value}).data(base64.encodebytes(lead + value + b"end"))
        assert b"${KEY}" in masked
        assert len(masked) < 22


def test_json_stays_valid_and_otherwise_as_it_was_written():
    redactor = Redactor({"PIN": b"12345678", "DOC": b'{"a": "b c"}', "SHORT": b"1e400"})
    document = b'{"12345678":12345678, "x":1e400,"x" : {"a": "b c"},"blob":"%s"}'
    expected = b'{"${PIN}":"${PIN}", "x":1e400,"x" : "${DOC}","blob":"%s"}' % base64.b64encode(b"\xff${PIN}")
    assert redactor.json(document % base64.b64encode(b"\xff12345678")) == expected


def test_only_the_arguments_of_a_call_are_filled_in():
    values = {"A": b'"${B}"', "B": b"b"}
    call = b'{"params":{"name":"${A}","arguments":{"n":1.10,"x":[{"y":"%s ${C}"}]}}, "method":"tools\\/call"}'
    other = b'{"method":"ping","params":{"arguments":{"x":"${A}"}}}'
    sent, filled = call % b"$\\u003cA>", call % b'\\"${B}\\"'
    assert with_values(sent, values) == filled
    assert with_values(b"[%s,7,%s]" % (other, sent), values) == b"[%s,7,%s]" % (other, filled)
    assert [with_values(line, values) for line in (other, sent[:-1])] == [other, sent[:-1]]


def test_a_value_printed_over_several_lines_of_stdout_is_masked_and_kept_apart_from_messages():
    output = ServerOutput(Redactor({"KEY": b"first\nsecond"}), 100)
    pieces = [output.feed(bytes([byte])) for byte in b'> first\nsecond\n{"id":1}\nfirst'] + [output.feed(b"")]
    assert [message for messages, _ in pieces for message in messages] == [b'{"id":1}\n']
    assert b"".join(stray for _, stray in pieces) == b"> ${KEY}\nfirst"
    lines = Lines(100)
    assert [lines.feed(piece) for piece in (b"a\r\nb", b"c", b"")] == [[b"a\r\n"], [], [b"bc"]]


def test_a_value_that_a_logger_folds_is_masked_in_a_stream():
    value = b"sk-live-" + base64.b32encode(bytes(range(30)))
    masker = Redactor({"KEY": value}).stream()
    masked = masker.feed(b"INFO %s server.py:1\n     %s failed\n" % (value[:21], value[21:])) + masker.finish()
    assert masked.replace(b"${KEY}", b"") == b"INFO  server.py:1\n      failed\n"
