"""Resolves the placeholders in a stored file, and lists the forms in which a value may be written back."""

import os
from collections.abc import Callable, Iterator, Mapping

from cbfs.secrets.placeholders import MIN_RECOGNISED, Edit, placeholder
from cbss_agent.placeholders.escaping import spellings
from cbss_agent.placeholders.formats import dotenv, json, toml, yaml
from cbss_agent.placeholders.template import Change, Template

_Fill = Callable[[Template], Iterator[Change]]
_BY_EXTENSION: dict[bytes, _Fill] = {
    b"env": dotenv.fill,
    b"envrc": dotenv.fill,
    b"json": json.fill,
    b"jsonc": json.fill,
    b"json5": json.fill,
    b"toml": toml.fill,
    b"yaml": yaml.fill,
    b"yml": yaml.fill,
}


def resolve(file_name: bytes, data: bytes, values: Mapping[str, bytes]) -> list[Edit]:
    """Edits, in order, after which the file's parser reads each value exactly. Comments keep their placeholders."""
    if not values or b"$" not in data:
        return []
    template = Template.read(data, values)
    return template.edits(_format_of(file_name)(template)) if template.slots else []


def written_forms(key: str, value: bytes) -> dict[bytes, bytes]:
    """Maps each form in which a tool may write the value back to the placeholder to store instead."""
    if len(value) < MIN_RECOGNISED:
        return {}
    forms = {}
    for spelling in spellings(value):
        forms[spelling] = placeholder(key).encode()
        try:
            text = spelling.decode()
        except UnicodeDecodeError:
            continue
        for encoding in ("utf-16-le", "utf-16-be"):
            forms.setdefault(text.encode(encoding), placeholder(key).encode(encoding))
    return forms


def _format_of(file_name: bytes) -> _Fill:
    name = os.path.basename(file_name).lower()
    _, dot, extension = name.rpartition(b".")
    if dot and extension in _BY_EXTENSION:
        return _BY_EXTENSION[extension]
    return dotenv.fill if name.startswith(b".env.") else _fill_verbatim


def _fill_verbatim(template: Template) -> Iterator[Change]:
    for slot in template.slots:
        yield slot.filled(slot.value.decode(errors="surrogateescape") if template.encoding == "utf-8" else slot.text)
