"""How a user asks for a directory of a volume: `VOLUME:PREFIX:MODE=DIR`. VOLUME may be `VOLUME@FORK`."""

import re
from typing import NamedTuple

from cbfs.chain.names import head_name
from cbfs.errors import InvalidError
from cbfs.text import printable

MODES = ("ro", "wo", "rw")
"""In the order of `AccessMode`."""

_FORM = re.compile(r"([^:]*):(.*?):(ro|wo|rw)=(.+)", re.DOTALL)


class Attach(NamedTuple):
    """`quota` bounds the bytes of files that the job sends. With none, only the volume's own does."""

    volume: str
    prefix: str
    mode: str
    directory: str
    quota: int | None = None

    @classmethod
    def parse(cls, text: str, quota: int | None = None) -> "Attach":
        if not (match := _FORM.fullmatch(text)):
            raise InvalidError(
                f"{printable(text)} is not VOLUME:PREFIX:MODE=DIR, with MODE ro, wo or rw, such as workspace:src:rw=src"
            )
        return cls(head_name(match[1]), match[2], match[3], match[4], quota)
