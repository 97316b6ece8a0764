import json
from urllib.parse import quote, quote_plus

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cbss_agent.placeholders.masking import Masker
from cbss_agent.placeholders.resolve import resolve
from tests.support.masking import mask

TOKEN = {"K": b"sk-abcdef123"}
AWKWARD = 'é it\'s "$a/b"\nline\n'


@pytest.mark.parametrize(
    "form",
    [
        AWKWARD,
        AWKWARD.strip(),
        AWKWARD.replace("\n", "\r\n"),
        json.dumps(AWKWARD)[1:-1],
        quote(AWKWARD, ""),
        quote_plus(AWKWARD),
        resolve(b".env", b'K="${K}"', {"K": AWKWARD.encode()})[0].text.decode(),
    ],
)
def test_each_spelling_is_masked(form):
    assert mask(f"<{form}>".encode(), {"K": AWKWARD.encode()}) == b"<${K}>"


def test_a_short_value_is_not_masked():
    assert mask(b"1 1234567", {"A": b"1", "B": b"1234567"}) == b"1 1234567"


def test_only_a_possible_start_is_held():
    masker = Masker(TOKEN)
    assert (masker.feed(b"Name: "), masker.holding) == (b"Name: ", 0)
    assert (masker.feed(b"a sk-ab"), masker.holding) == (b"a ", 5)
    assert masker.release_harmless() == b""
    assert (masker.feed(b"cdef123"), masker.holding) == (b"${K}", 0)
    assert masker.feed(b"sk-abx sk-a") + masker.finish() == b"sk-abx sk-a"


def test_a_value_written_slowly_gives_away_three_bytes_at_most():
    masker = Masker(TOKEN)
    assert b"".join(masker.feed(bytes([byte])) + masker.release_harmless() for byte in TOKEN["K"]) == b"sk-${K}"


def test_nested_overlapping_and_repeated_values():
    values = {"A": b"abcdefgh", "B": b"efghijkl", "OUTER": b"abcdefgh-more", "RUN": b"z" * 8}
    assert mask(b"abcdefghijkl abcdefgh-more abcdefgh-", values) == b"${A}${B} ${OUTER} ${A}-"
    assert mask(b"z" * 17, values) == b"${RUN}${RUN}"


@given(st.lists(st.text("ab", min_size=8, max_size=10), min_size=1, max_size=3), st.data())
def test_exactly_the_bytes_of_values_are_hidden_however_the_stream_is_cut(secrets, data):
    values = {str(index): secret.encode() for index, secret in enumerate(secrets)}
    text = "".join(data.draw(st.lists(st.sampled_from([*secrets, "a", "b", " "]), max_size=8))).encode()
    size = data.draw(st.integers(1, 12))
    masker = Masker(values)
    shown = b"".join(masker.feed(text[start : start + size]) for start in range(0, len(text), size)) + masker.finish()
    assert shown == mask(text, values)
    hidden = {
        start + offset
        for value in values.values()
        for start in range(len(text))
        if text.startswith(value, start)
        for offset in range(len(value))
    }
    assert shown.translate(None, b"${}012") == bytes(byte for index, byte in enumerate(text) if index not in hidden)
