"""The rules give one answer on every Python."""

import re
import sys
import unicodedata
from dataclasses import replace
from pathlib import Path

import pytest

import ledger
from cbfs.chain.jobs.records import EndJob
from cbfs.chain.jobs.specs import NamedSecret
from cbfs.errors import InvalidError
from ledger.unicode_14 import PRINTABLE_BOUNDARIES
from tests.support.market import OFFER, Market

IN_UNICODE_14, IN_UNICODE_15 = "\U0001fae7", "\U0001fae8"
_DEPENDS_ON_PYTHON = re.compile(
    r"\.is(printable|decimal|digit|numeric|alnum|space|identifier|lower|upper)\(|\.(casefold|title)\("
    r"|import .*\bprintable\b|unicodedata|ipaddress|urllib|idna|\bfloat\(|\\[wdsWDS]"
)


def test_text_is_printable_by_unicode_14_whatever_this_python_has(tmp_path):
    with Market(tmp_path) as market:
        market.hire(endpoint=replace(OFFER.endpoint, host=IN_UNICODE_14), capabilities=("http", IN_UNICODE_14))
        for attempt in (
            lambda: market.hire(endpoint=replace(OFFER.endpoint, host=IN_UNICODE_15)),
            lambda: market.hire(capabilities=(IN_UNICODE_15,)),
            lambda: market.user.submit(secrets=(NamedSecret(market.user.address, IN_UNICODE_15),)),
        ):
            with pytest.raises(InvalidError):
                attempt()
        market.user.send(EndJob(job_id := market.user.submit(), f"{IN_UNICODE_14}\x1b{IN_UNICODE_15}"))
        assert market.job(job_id).reason == IN_UNICODE_14 + r"\x1b\xf0\x9f\xab\xa8"


def test_what_the_table_calls_printable_is_so_to_this_python():
    runs = zip(PRINTABLE_BOUNDARIES[::2], PRINTABLE_BOUNDARIES[1::2], strict=True)
    listed = {point for start, end in runs for point in range(start, end)}
    known = {point for point in range(sys.maxunicode + 1) if chr(point).isprintable()}
    assert listed == known if unicodedata.unidata_version == "14.0.0" else listed < known


def test_no_rule_asks_python_about_text():
    root = Path(ledger.__file__).parent
    rules = [*root.glob("rules/**/*.py"), *root.glob("routes/*.py"), root / "machine.py", root / "metering.py"]
    assert len(rules) > 40
    assert [(path.name, found[0]) for path in rules if (found := _DEPENDS_ON_PYTHON.search(path.read_text()))] == []
