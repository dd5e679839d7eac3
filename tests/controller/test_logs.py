import json
import logging
import sys
from datetime import UTC, datetime

from controller.logs import JsonLines, TextLines
from gridmodel.secrets import read_secret


def record(message, *arguments, **fields):
    return logging.makeLogRecord(
        {"name": "loop", "levelname": "WARNING", "msg": message, "args": arguments} | fields
    )


def test_a_record_is_one_line_of_strict_json_with_its_fields():
    slot = datetime(2026, 1, 5, tzinfo=UTC)
    line = JsonLines().format(record("%s\nrefused", "mg1", created=0, kw=2.5, soc=float("nan"), slot=slot))
    assert "\n" not in line
    assert json.loads(line) == {
        "time": "1970-01-01T00:00:00.000+00:00",
        "level": "warning",
        "logger": "loop",
        "message": "mg1\nrefused",
        "kw": 2.5,
        "soc": None,
        "slot": "2026-01-05T00:00:00+00:00",
    }


def test_a_secret_leaves_by_no_message_field_or_traceback(monkeypatch):
    monkeypatch.setenv("SOME_SECRET", 'hunter"2hunter')
    secret = read_secret("SOME_SECRET")
    try:
        raise ConnectionError(f"login with {secret}")
    except ConnectionError:
        leaky = record("tried %s", secret, detail=[secret], exc_info=sys.exc_info())
    for formatter in (JsonLines(), TextLines()):
        line = formatter.format(leaky)
        assert "hunter" not in line
        assert line.count("***") == 3


def test_a_password_that_looks_like_a_year_leaves_the_time_whole(monkeypatch):
    monkeypatch.setattr("gridmodel.secrets._known", {"1970"})
    line = json.loads(JsonLines().format(record("tried 1970", created=0)))
    assert (line["time"], line["message"]) == ("1970-01-01T00:00:00.000+00:00", "tried ***")


def test_a_device_cannot_forge_a_line_or_steer_the_terminal():
    line = TextLines().format(record("reason: \x1b[2J\nerror all is lost", microgrid="süd"))
    assert line.endswith(r"warning reason: \x1b[2J\nerror all is lost microgrid=süd")


def test_a_huge_text_keeps_its_two_ends():
    message = json.loads(JsonLines().format(record("start" + "x" * 100_000 + "end")))["message"]
    assert (message[:5], message[-3:], len(message)) == ("start", "end", 4005)
