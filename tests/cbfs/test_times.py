import time
from datetime import UTC, datetime

import pytest

from cbfs import InvalidError
from cbfs.quantities import parse_past_time


def ms(text):
    return round(datetime.fromisoformat(text).replace(tzinfo=UTC).timestamp() * 1000)


NOW = ms("2026-07-10 12:00")


@pytest.fixture(autouse=True)
def in_central_europe(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "CET-1CEST,M3.5.0,M10.5.0/3")
        time.tzset()
        yield
    time.tzset()


def test_times_are_read_as_people_type_them():
    in_utc = {
        "10m ago": "2026-07-10 11:50",
        " 2 Hours  ago": "2026-07-10 10:00",
        "1h30m ago": "2026-07-10 10:30",
        "1 week 1.5 days ago": "2026-07-02 00:00",
        "yesterday": "2026-07-09 12:00",
        "yesterday 9:05": "2026-07-09 07:05",
        "14:00": "2026-07-10 12:00",
        "14:00:01": "2026-07-09 12:00:01",
        "2026-01-02": "2026-01-01 23:00",
        "2026-07-01 14:05:30": "2026-07-01 12:05:30",
        "2026-07-01T14:05Z": "2026-07-01 14:05",
        "2026-07-01T14:05:30.25-04:00": "2026-07-01 18:05:30.25",
        datetime(2026, 7, 1, 14): "2026-07-01 12:00",
        datetime(2026, 7, 1, 14, tzinfo=UTC): "2026-07-01 14:00",
    }
    assert {each: parse_past_time(each, NOW) for each in in_utc} == {each: ms(text) for each, text in in_utc.items()}


def test_of_an_hour_that_comes_twice_the_latest_that_is_past_is_meant():
    assert parse_past_time("2:30", ms("2026-10-25 01:15")) == ms("2026-10-25 00:30")
    assert parse_past_time("2:30", ms("2026-10-25 01:45")) == ms("2026-10-25 01:30")


def test_bad_and_future_times_are_refused_and_other_words_are_not_times():
    for text in ("10 ago", "ten minutes ago", "-5m ago", "25:00", "14:5", "2026-02-30", "9" * 20 + "d ago"):
        with pytest.raises(InvalidError, match="is not a time; write one such as"):
            parse_past_time(text, NOW)
    for when in ("2026-07-10T14:01", "2027-01-01", datetime(2030, 1, 1)):
        with pytest.raises(InvalidError, match="in the future"):
            parse_past_time(when, NOW)
    for text in ("", "chicago", "10m", "20260101", "2026-07-01T14.05.30"):
        assert parse_past_time(text, NOW) is None
