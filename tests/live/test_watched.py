import os
from types import SimpleNamespace
from unittest.mock import Mock

import pytest

from ldpstream import files
from ldpstream.live import watched
from ldpstream.live.watched import FolderFeed
from tests.reports import CONFIG, container, make_reports

REPORTS = make_reports(CONFIG, 50)
FILE = container(REPORTS, sync_interval=1000)


class Watcher:
    """A feed on a simulated clock, with its positions kept as a journal would keep them."""

    def __init__(self, folder, monkeypatch):
        self.folder, self.now, self.positions, self.losses = folder, 1.0, {}, []
        clock = SimpleNamespace(monotonic=lambda: self.now, sleep=lambda _: None)
        monkeypatch.setattr(watched, "time", clock)
        self.restart()

    def restart(self):
        kept = {path: mark for path, mark in self.positions.items() if mark}
        self.feed = FolderFeed(str(self.folder), str(self.folder / "out"), 60_000, kept)

    def read(self, seconds=1):
        """The event times of the reports that one pass over the folder finds."""
        self.now += seconds
        times = []
        while True:
            for _, _, batch in self.feed.poll(0):
                times += batch.decoded.columns.event_time.tolist()
                self.losses += [(loss.reason, loss.count) for loss in batch.decoded.losses]
            if not self.feed.backlog()[""]:
                self.positions |= self.feed.moved
                return times


@pytest.fixture
def watcher(tmp_path, monkeypatch):
    return Watcher(tmp_path, monkeypatch)


def times(reports):
    return [report["event_time"] for report in reports]


@pytest.mark.parametrize("restarting", [False, True])
def test_a_growing_file_is_read_exactly_once(watcher, tmp_path, restarting):
    seen = []
    with open(tmp_path / "a.avro", "wb", buffering=0) as file:
        for start in range(0, len(FILE), 331):
            seen += watcher.read()
            file.write(FILE[start : start + 331])
            if restarting:
                watcher.restart()
    assert 0 < len(seen) < len(REPORTS)
    assert seen + watcher.read() + watcher.read(1000) == times(REPORTS)
    assert watcher.losses == []


def test_a_large_file_is_read_in_stretches(watcher, tmp_path, monkeypatch):
    monkeypatch.setattr(watched, "_BYTES_PER_POLL", 700)
    (tmp_path / "a.avro").write_bytes(FILE)
    assert watcher.read() == times(REPORTS)


def test_a_cut_off_file_is_reported_once_and_read_on_if_it_grows(watcher, tmp_path):
    (tmp_path / "a.avro").write_bytes(FILE[:-20])
    seen = watcher.read()
    assert str(tmp_path / "a.avro") in watcher.feed.backlog()
    assert watcher.read(61) + watcher.read(61) == []
    assert watcher.losses == [("truncated", 0)]
    (tmp_path / "a.avro").write_bytes(FILE)
    assert seen + watcher.read() == times(REPORTS)


def test_renaming_touching_or_copying_again_does_not_count_a_file_twice(watcher, tmp_path):
    first, second = tmp_path / "a.writing", tmp_path / "a.avro"
    first.write_bytes(FILE[:3000])
    seen = watcher.read()
    first.write_bytes(FILE)
    first.rename(second)
    assert seen + watcher.read() == times(REPORTS)
    os.utime(second, (5, 5))
    assert watcher.read() == []
    for size in (0, 10, 1200, 4000, len(FILE)):
        second.write_bytes(FILE[:size])
        assert watcher.read() == []
    second.unlink()
    assert watcher.read() == []
    second.write_bytes(FILE)
    assert watcher.read() == []


@pytest.mark.parametrize("marker", [b"", b"0123456789abcdef"], ids=["random", "fixed marker"])
def test_a_replaced_file_is_a_new_file(watcher, tmp_path, marker):
    for part in (REPORTS[:100], REPORTS[100:150], REPORTS[150:]):
        (tmp_path / "latest.avro").write_bytes(container(part, sync_marker=marker))
        assert watcher.read() == times(part)


def test_junk_is_reported_once_and_unfinished_names_are_passed_over(watcher, tmp_path):
    (tmp_path / "junk.avro").write_text("not avro at all")
    for name in (".hidden.avro", "a.avro.tmp", "_SUCCESS", "out/decisions/x.jsonl"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_bytes(FILE)
    assert watcher.read() == []
    (tmp_path / "junk.avro").write_text("still not avro at all")
    assert watcher.read() == []
    assert [count for _, count in watcher.losses] == [1]


def test_time_stands_still_until_a_listing_finds_nothing_new(watcher, tmp_path):
    for name in "ab":
        (tmp_path / f"{name}.avro").write_bytes(container(REPORTS))
    list(watcher.feed.poll(0))
    assert not watcher.feed.settled()
    watcher.read(0)
    assert not watcher.feed.settled()
    watcher.read()
    assert watcher.feed.settled()


def test_files_that_have_long_gone_are_forgotten(watcher, tmp_path):
    (tmp_path / "a.avro").write_bytes(FILE)
    watcher.read()
    (tmp_path / "a.avro").unlink()
    watcher.read()
    watcher.read(4000)
    assert watcher.positions == {str(tmp_path / "a.avro"): None}


@pytest.mark.parametrize("rotated", ["0001.avro", "z.avro"], ids=["read first", "read last"])
def test_rotation_counts_each_file_once(watcher, tmp_path, rotated):
    (tmp_path / "current.avro").write_bytes(FILE[:3000])
    seen = watcher.read()
    (tmp_path / "current.avro").write_bytes(FILE)
    (tmp_path / "current.avro").rename(tmp_path / rotated)
    (tmp_path / "current.avro").write_bytes(container(REPORTS[:5]))
    assert sorted(seen + watcher.read()) == sorted(times(REPORTS + REPORTS[:5]))


def test_a_copy_counts_as_it_does_in_batch(watcher, tmp_path):
    (tmp_path / "b.avro").write_bytes(FILE)
    watcher.read()
    (tmp_path / "a.avro").write_bytes(FILE)
    os.utime(tmp_path / "b.avro", (5, 5))
    assert watcher.read() == times(REPORTS)


def test_a_small_file_with_a_reused_marker_is_not_taken_for_one_that_has_gone(watcher, tmp_path):
    for name, part in [("a.avro", REPORTS), ("b.avro", REPORTS[:2])]:
        (tmp_path / name).write_bytes(container(part, sync_marker=b"x" * 16))
        assert watcher.read() == times(part)
        (tmp_path / name).unlink()


def test_a_file_that_may_not_be_read_is_tried_again(watcher, tmp_path, monkeypatch, caplog):
    (tmp_path / "a.avro").write_bytes(FILE)
    with monkeypatch.context() as patch:
        patch.setattr(files, "open_file", Mock(side_effect=PermissionError))
        assert watcher.read() == []
    assert "no permission" in caplog.text
    assert watcher.read(61) == times(REPORTS)
