import pytest

from ldpstream import files
from ldpstream.beam.panes import to_pane
from ldpstream.errors import LdpstreamError
from ldpstream.ingest.rejections import Place, Rejections, rejected_line
from ldpstream.limits import MAX_REJECTED_LINES
from ldpstream.live import journal, reader
from ldpstream.live.reader import Reader
from ldpstream.live.sampler import Sampler
from ldpstream.live.status import Status
from ldpstream.store import OutputFolder
from ldpstream.store.claim import claim_for_stream
from ldpstream.store.progress import save_progress
from tests.reports import (
    CONFIG,
    MINUTE,
    START,
    add_partials,
    make_reports,
    plain_sums,
    reasons,
    received,
)

REPORTS = make_reports(CONFIG, 100)
STRAGGLER = {"metric": "exponential", "event_time": START, "category": 0}
SCRIPT = [REPORTS[start : start + 50] for start in range(0, len(REPORTS), 50)]
SCRIPT[-2] = [*SCRIPT[-2], STRAGGLER, {**STRAGGLER, "metric": "nope"}]


class ScriptedFeed:
    def __init__(self, positions):
        self.at, self.moved = positions.get("at", 0), {}

    def poll(self, timeout):
        if self.at < len(SCRIPT):
            yield "0", False, received(SCRIPT[self.at])
            self.moved["at"] = self.at = self.at + 1

    def backlog(self):
        return {"0": len(SCRIPT) - self.at}

    def settled(self):
        return True


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(reader, "_SHORTEST_STEP_SECONDS", 0)
    monkeypatch.setattr(reader, "_LONGEST_STEP_SECONDS", 0)
    monkeypatch.setattr(journal, "_STEPS_PER_BASE", 3)
    folder = OutputFolder(tmp_path)
    claim_for_stream(folder, CONFIG, "script", "first")
    return folder


def open_reader(folder, run="first", kept_steps=100):
    return Reader(CONFIG, folder, run, ScriptedFeed, kept_steps)


def test_a_crash_before_any_write_changes_nothing(tmp_path, folder, monkeypatch):
    write, crashes = files.write, 0
    for fatal in range(1, 40):
        target = OutputFolder(tmp_path / str(fatal))
        claim_for_stream(target, CONFIG, "script", "first")
        countdown = iter(range(fatal, -1000, -1))

        def failing(path, data, countdown=countdown):
            if next(countdown) == 0:
                raise KeyboardInterrupt
            write(path, data)

        with monkeypatch.context() as patch:
            patch.setattr(files, "write", failing)
            try:
                running = open_reader(target)
                while running.step():
                    pass
            except KeyboardInterrupt:
                crashes += 1
        running = open_reader(target)
        steps = [running.journal.total(), *iter(running.step, None)]
        partials = [partial for step in steps for partial in step.partials]
        assert add_partials(partials) == plain_sums(CONFIG, REPORTS)
        assert reasons(target.path) == running.status.reasons == {"late": 1, "unknown_metric": 1}
        assert (running.status.read, running.status.counted) == (len(REPORTS) + 2, len(REPORTS))
    assert 25 < crashes < 39  # Every write was hit, since the last rounds outlasted the run.


def test_no_step_holds_a_pane_that_an_earlier_step_closed(folder):
    closed = 0
    for step in iter(open_reader(folder).step, None):
        assert all(p.start + CONFIG.pane(p.metric) > closed for p in step.partials)
        closed = step.watermark
    assert closed == START + 8 * MINUTE


def test_a_pane_that_the_runner_lost_or_repeated_is_noticed(folder):
    running = open_reader(folder)
    list(iter(running.step, None))
    until, status = running.status.watermark, Status.load(folder)
    panes = [to_pane(p, CONFIG, MINUTE) for p in running.journal.total().partials]
    panes = sorted((p for p in panes if p.metric == "exponential"), key=lambda pane: pane.start)
    assert status.complete_until("exponential", panes, 0) == until
    for wrong in (panes[:4] + panes[5:], panes + panes[4:5]):
        assert status.complete_until("exponential", wrong, 0) == panes[4].end - 1
        assert status.complete_until("exponential", wrong, panes[4].end) == until


def test_a_checkpoint_gets_the_same_steps_again(folder):
    steps = list(iter(open_reader(folder).step, None))
    again = open_reader(folder).journal
    assert [again.step(s.number).to_record() for s in steps] == [s.to_record() for s in steps]


def test_the_journal_lets_go_of_old_steps_and_written_panes(folder):
    save_progress(folder, "exponential", START + 8 * MINUTE, b"")
    list(iter(open_reader(folder, kept_steps=0).step, None))
    again = open_reader(folder).journal
    starts = {p.start for p in again.total().partials if p.metric == "exponential"}
    assert starts == {START + 8 * MINUTE, START + 9 * MINUTE}
    with pytest.raises(LdpstreamError, match="Start the job without it"):
        again.step(1)


def test_a_reader_stops_when_a_later_run_takes_the_folder(folder):
    old = open_reader(folder)
    old.step()
    claim_for_stream(folder, CONFIG, "script", "second")
    with pytest.raises(LdpstreamError, match="taken over"):
        old.step()
    assert open_reader(folder, "second").journal.last.number == 1


def test_an_hour_long_flood_writes_few_lines_and_exact_counts():
    flood = Rejections()
    flood.add("junk", 700, [rejected_line("junk", "", Place("t", at)) for at in range(700)])
    sampler, lines = Sampler(), []
    for second in range(3600):
        lines += sampler.lines(flood, START + 1000 * second)
    lines += Sampler(sampler.state()).lines(Rejections(), START + 3_602_000)
    assert sum(line["count"] for line in lines) == 700 * 3600
    assert len(lines) <= MAX_REJECTED_LINES + 61
