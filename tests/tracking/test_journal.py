import errno
import resource
import signal

import pytest

from narxsearch.errors import InputError
from narxsearch.tracking.journal import Journal, read_journal
from tests.tracking.helpers import write

RECORDS = [{"kind": "trial", "reason": "line\nbreak \u2028 é \udc80"}, {"value": 0.1 + 0.2, "none": None}]


def test_a_journal_cut_at_any_byte_keeps_its_whole_lines_and_goes_on(tmp_path):
    path = tmp_path / "journal.jsonl"
    assert read_journal(path) == []
    write(tmp_path, *RECORDS)
    whole = path.read_bytes()
    for length in range(len(whole) + 1):
        path.write_bytes(whole[:length])
        kept = RECORDS[: whole[:length].count(b"\n")]
        assert read_journal(path) == kept
        write(tmp_path, {"next": length})
        assert read_journal(path) == [*kept, {"next": length}]


def test_a_long_torn_line_is_cut(tmp_path):
    (tmp_path / "journal.jsonl").write_bytes(b'{"a":1}\n{"b":"' + b"x" * 200_000)
    write(tmp_path, {"c": 3})
    assert read_journal(tmp_path / "journal.jsonl") == [{"a": 1}, {"c": 3}]


def test_a_write_that_runs_out_of_room_raises_and_adds_nothing(tmp_path):
    path = tmp_path / "journal.jsonl"
    journal = Journal(path)
    journal.append({"a": 1})
    limits, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100, limits[1]))
    try:
        with pytest.raises(OSError) as failure:
            journal.append({"b": "x" * 200})
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert (failure.value.errno, failure.value.filename) == (errno.EFBIG, str(path))
    journal.append({"c": 3})
    journal.close()
    assert read_journal(path) == [{"a": 1}, {"c": 3}]


def test_damage_before_the_last_line_is_reported(tmp_path):
    (tmp_path / "journal.jsonl").write_bytes(b'{"a":1}\n\0\0\0\n{"c":3}\n')
    with pytest.raises(InputError, match="byte 8"):
        read_journal(tmp_path / "journal.jsonl")
