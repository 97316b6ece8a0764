import pytest

from cbfs.errors import InvalidError
from cbfs.secrets.placeholders import Edit, apply_edits, check_key_name, find_placeholders, is_stand_in
from cbfs.text import is_text


@pytest.mark.parametrize("name", ["A", "db.password", "clé-2", "a:b", "x" * 128])
def test_good_key_names_pass(name):
    assert check_key_name(name) == name


@pytest.mark.parametrize("name", ["", "é" * 65, "-a", "a b", "a\n", "a\xa0b", "\udcff", *"=${}<>'\"\\#/`"])
def test_bad_key_names_are_refused(name):
    with pytest.raises(InvalidError, match="key name"):
        check_key_name(name)


def test_a_value_typed_with_the_name_is_not_echoed():
    with pytest.raises(InvalidError) as caught:
        check_key_name("KEY=hunter2")
    assert "hunter2" not in str(caught.value)


def test_edits_replace_and_insert_and_hide_their_text():
    edits = [Edit(1, 1, b"<"), Edit(1, 3, b"hunter2")]
    assert apply_edits(b"abcd", edits) == b"a<hunter2d"
    assert "hunter2" not in f"{edits} {edits[1]}"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be"])
def test_placeholders_of_known_keys_are_found_by_byte_range(encoding):
    data = "\ufeff😀 ${A} ${HOME} $<clé> ${A> ${X:-${A}}".encode(encoding) + b"\xff"
    found = [(data[start:end].decode(encoding), key) for start, end, key in find_placeholders(data, {"A", "clé"})]
    assert found == [("${A}", "A"), ("$<clé>", "clé"), ("${A}", "A")]


def test_text_has_no_nul_unless_it_is_marked_as_utf16():
    assert all(map(is_text, [b"", b"caf\xe9", "a".encode("utf-16"), b"a" * 8000 + b"\0"]))
    assert not any(map(is_text, [b"\x7fELF\0", "abc".encode("utf-16-le"), "a".encode("utf-32")]))


@pytest.mark.parametrize(
    "value",
    ["${ANY}", " $<A>\n", "***", "********", "••••", "[REDACTED]", "<redacted>", "[MASKED]", "sk-****abcd", "sk-…abcd"],
)
def test_masks_and_placeholders_are_stand_ins(value):
    assert is_stand_in(value.encode())


@pytest.mark.parametrize("value", [b"", b"*", b"pa**word", b"pass****word", b"a${B}", b"secret", b"[1]", b"\xff***"])
def test_real_values_are_not_stand_ins(value):
    assert not is_stand_in(value)
