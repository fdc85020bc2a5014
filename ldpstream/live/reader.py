"""Turns a feed into numbered steps: validated, judged late or not, summed and journaled."""

import time
from collections import Counter
from collections.abc import Callable
from dataclasses import replace

from ldpstream.config import Config
from ldpstream.files import is_url
from ldpstream.ingest.tally import Tally
from ldpstream.ingest.validation import validate
from ldpstream.limits import LIVE_FUTURE_MS
from ldpstream.live.clock import Clock
from ldpstream.live.feed import Feed, Positions
from ldpstream.live.journal import Journal, Step
from ldpstream.live.publisher import write_rejected
from ldpstream.live.sampler import Sampler
from ldpstream.live.status import Status
from ldpstream.store import OutputFolder
from ldpstream.store.claim import check_claim
from ldpstream.times import now_ms

_POLL_SECONDS = 0.05
_SHORTEST_STEP_SECONDS = 0.25  # A step ends this soon if it can close a window.
_LONGEST_STEP_SECONDS = 0.5
# Object stores throttle a name that is written every second. And when the reader is far behind,
# fewer steps matter more than prompt ones.
_SLOW_STEP_SECONDS = 2.0
_FAR_BEHIND = 1000  # messages or files


class Reader:
    """Lateness is decided here, against the watermark that the runner is then given. So the
    runner never meets late data, which it would drop without a word.

    After any exception a reader must be closed and made again, from the journal.
    """

    def __init__(
        self,
        config: Config,
        folder: OutputFolder,
        run: str,
        open_feed: Callable[[Positions], Feed],
        kept_steps: int,
    ) -> None:
        check_claim(folder, run)
        self._config, self._folder = config, folder
        self.journal = Journal(folder, config, kept_steps)
        last = self.journal.last
        self._clock = Clock(config, now_ms(), last.state.get("clock"))
        self._sampler = Sampler(last.state.get("sampler"))
        self.status = Status(run, watermark=last.watermark, **last.state.get("totals", {}))
        self._feed = open_feed(self.journal.positions)
        self._stepped = time.monotonic()
        self._announce(last)  # The last run may have died between storing a step and this.

    def close(self) -> None:
        self._feed.close()

    def step(self) -> Step | None:
        """Read for a moment. None if nothing came and no window closed."""
        tally = Tally(self._config, self.journal.open_segments())
        read = self._gather(tally)
        partials, rejections = tally.drain()
        rejected = self._sampler.lines(rejections, now_ms())
        moved, self._feed.moved = self._feed.moved, {}
        check_claim(self._folder, self.status.run)

        before, began, self._stepped = self.status, self._stepped, time.monotonic()
        backlog = list(self._feed.backlog().values())
        self.status = now = replace(
            before,
            read=before.read + read,
            counted=before.counted + sum(partial.n for partial in partials),
            reasons=dict(Counter(before.reasons) + rejections.counts),
            watermark=self._clock.watermark,
            lag=None if None in backlog or not backlog else sum(filter(None, backlog)),
            held_by=self._clock.held_by,
            rate=round(read / (self._stepped - began)),
        )
        if not (moved or rejected or now.watermark > before.watermark):
            if now != before:
                now.save(self._folder)
            return None
        state = {
            "clock": self._clock.state(),
            "sampler": self._sampler.state(),
            "totals": {"read": now.read, "counted": now.counted, "reasons": now.reasons},
        }
        number = self.journal.last.number + 1
        step = Step(number, now.watermark, read, partials, rejected, moved, state)
        self.journal.append(step)
        self._announce(step)
        return step

    def _gather(self, tally: Tally) -> int:
        """Poll until the step is over, and return the number of reports read."""
        config, clock, feed = self._config, self._clock, self._feed
        began, watermark, read = time.monotonic(), clock.watermark, 0
        ahead = max(LIVE_FUTURE_MS, config.stream.lateness)
        while True:
            for lane, lagging, received in feed.poll(_POLL_SECONDS):
                batch = validate(received, config, now_ms() + ahead)
                batch.drop_late(config, watermark)
                for reports in batch.accepted:
                    clock.observe(lane, reports.metric, reports.times, lagging, now_ms())
                tally.add(batch)
                read += batch.read
            backlog = feed.backlog()
            if feed.settled():
                clock.advance(backlog, now_ms())
            closing = clock.watermark > watermark
            limit = _SHORTEST_STEP_SECONDS if closing else _LONGEST_STEP_SECONDS
            if is_url(self._folder.path) or sum(filter(None, backlog.values())) > _FAR_BEHIND:
                limit = _SLOW_STEP_SECONDS
            if tally.full or time.monotonic() - began >= limit:
                return read

    def _announce(self, step: Step) -> None:
        if step.rejected:
            write_rejected(self._folder, f"step-{step.number:012}", step.rejected)
        self.status = replace(self.status, closed=self.journal.closed())
        self.status.save(self._folder)
