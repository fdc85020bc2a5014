"""Complete panes to published decisions, in order of time, for unbounded input."""

from collections.abc import Iterator
from typing import Any

import apache_beam as beam
from apache_beam.coders import PickleCoder
from apache_beam.transforms.timeutil import TimeDomain
from apache_beam.transforms.userstate import (
    BagStateSpec,
    ReadModifyWriteStateSpec,
    TimerSpec,
    on_timer,
)

from ldpstream.beam.decide import in_order
from ldpstream.beam.job import Job
from ldpstream.beam.metrics import count_decision
from ldpstream.beam.panes import timestamp, to_pane
from ldpstream.errors import LdpstreamError
from ldpstream.ingest.tally import Partial
from ldpstream.live.publisher import Publisher
from ldpstream.live.status import Status
from ldpstream.store.claim import check_claim
from ldpstream.store.references import References, load_references
from ldpstream.times import format_time
from ldpstream.transport.address import PubSubAddress
from ldpstream.transport.sinks import Sink, open_sink


class PublishDecisions(beam.PTransform):
    """Takes the output of `CombinePartials` with the same `delay`, and gives the decisions."""

    def __init__(self, job: Job, delay: int = 0) -> None:
        super().__init__()
        self._publish = _PublishFn(job, load_references(job.config), delay)

    def expand(self, partials: beam.PCollection) -> beam.PCollection:
        keyed = partials | "Key" >> beam.Map(_keyed).with_output_types(tuple[str, Any])
        return keyed | "Publish" >> beam.ParDo(self._publish)


def _keyed(partial: Any) -> Any:
    return partial.metric, tuple(partial)


_WAITING = BagStateSpec("waiting", PickleCoder())
_DUE = ReadModifyWriteStateSpec("due", PickleCoder())  # when the timer is set for
_TIMER = TimerSpec("close", TimeDomain.WATERMARK)

_WAITING_PARAM = beam.DoFn.StateParam(_WAITING)
_DUE_PARAM = beam.DoFn.StateParam(_DUE)
_TIMER_PARAM = beam.DoFn.TimerParam(_TIMER)


class _PublishFn(beam.DoFn):
    """Panes arrive in any order. They wait until a timer shows that none before them is missing."""

    close_timer = _TIMER

    def __init__(self, job: Job, references: References, delay: int) -> None:
        super().__init__()
        self._job, self._references, self._delay = job, references, delay
        self._lengths = job.config.pane_lengths()
        self._sink: Sink | None = None

    def teardown(self) -> None:
        if self._sink:
            self._sink.close()

    def process(
        self,
        element: tuple[str, Any],
        waiting: Any = _WAITING_PARAM,
        due: Any = _DUE_PARAM,
        timer: Any = _TIMER_PARAM,
    ) -> None:
        waiting.add(element[1])
        end = self._end(Partial(*element[1]))
        if (set_for := due.read()) is None or end < set_for:
            self._set(timer, due, end)

    @on_timer(_TIMER)
    def close(
        self,
        metric: str = beam.DoFn.KeyParam,
        fired: Any = beam.DoFn.TimestampParam,
        waiting: Any = _WAITING_PARAM,
        due: Any = _DUE_PARAM,
        timer: Any = _TIMER_PARAM,
    ) -> Iterator[dict[str, Any]]:
        job, until = self._job, fired.micros // 1000 - self._delay
        check_claim(job.folder, job.run)
        status = None if isinstance(job.source, PubSubAddress) else Status.load(job.folder)
        if status and until > status.watermark:
            return  # Draining a job sends Beam's watermark past windows that are still open.
        if job.sink and not self._sink:
            self._sink = open_sink(job.sink, job.settings)

        partials = in_order(Partial(*fields) for fields in waiting.read())
        panes = [to_pane(partial, job.config, self._lengths[metric]) for partial in partials]
        publisher = Publisher(job.config, metric, self._references, job.folder)
        if status:
            # The reader's counts check the runner. They also let this firing do all that is ready,
            # which matters on Flink: a timer set from a timer waits for the watermark's next move.
            complete = status.complete_until(metric, panes, publisher.evaluator.time)
            if complete < until:
                raise LdpstreamError(
                    f"the runner lost or repeated reports of {metric!r} in the window that ends at "
                    f"{format_time(complete + 1)}. Nothing wrong was written: start the job again, "
                    "without a savepoint, and it rebuilds that window"
                )
            until = complete
        panes = [pane for pane in panes if pane.end <= until]
        for decision in publisher.publish(panes, until, self._sink):
            count_decision(decision)
            yield decision

        waiting.clear()
        due.clear()
        later = partials[len(panes) :]
        for partial in later:
            waiting.add(tuple(partial))
        # A pane only gets here once the watermark has passed it, so one firing takes the rest.
        if next_end := self._end(later[-1]) if later else publisher.evaluator.next_due():
            self._set(timer, due, next_end)

    def _end(self, partial: Partial) -> int:
        return partial.start + self._lengths[partial.metric]

    def _set(self, timer: Any, due: Any, end: int) -> None:
        due.write(end)
        # Later than the panes, which are stamped a millisecond before their end. Prism fires a
        # timer when the watermark equals its time, even if a pane on its way is holding it there.
        timer.set(timestamp(end + self._delay))
