"""Reports from a Pub/Sub subscription, through Beam's own connector.

That connector's watermark follows publish time. So a report is late if it was published more
than `lateness` after its pane ended, and any other is windowed at its pane's end plus `lateness`.
That is never behind the watermark, so the runner has nothing to drop.
"""

import threading
from collections import Counter
from collections.abc import Iterator
from math import gcd
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.transforms.window import FixedWindows
from apache_beam.utils.timestamp import Duration

from ldpstream.avro.messages import MessageDecoder
from ldpstream.beam.combiners import SampleRejectedFn
from ldpstream.beam.job import Job
from ldpstream.beam.panes import timestamp
from ldpstream.beam.summing import ReduceFn
from ldpstream.errors import LdpstreamError, UsageError
from ldpstream.ingest.batch import ReportBatch
from ldpstream.ingest.rejections import Line
from ldpstream.ingest.validation import validate
from ldpstream.limits import LIVE_FUTURE_MS, MAX_REJECTED_LINES
from ldpstream.live.publisher import time_stem, write_rejected
from ldpstream.live.status import Status
from ldpstream.times import format_time, now_ms
from ldpstream.transport.address import PubSubAddress

_MESSAGES_PER_BATCH = 4096
_REJECTED_EVERY_MS = 60_000

_status_lock = threading.Lock()


def subscription_path(address: PubSubAddress) -> str:
    """Google's name for a subscription."""
    return f"projects/{address.project}/subscriptions/{address.name}"


def check_subscription(address: PubSubAddress) -> None:
    """Fail now, and clearly, if there is no such subscription."""
    from google.api_core.exceptions import GoogleAPIError, PermissionDenied
    from google.auth.exceptions import GoogleAuthError
    from google.cloud.pubsub_v1 import SubscriberClient

    path = subscription_path(address)
    try:
        with SubscriberClient() as client:
            client.get_subscription(subscription=path, retry=None, timeout=10)
    except PermissionDenied:
        pass  # The subscriber role may pull from a subscription without being allowed to see it.
    except (GoogleAPIError, GoogleAuthError) as error:
        raise LdpstreamError(f"cannot read {path}: {error}") from None


class FollowSubscription(beam.PTransform):
    """Gives `Partial`s for `CombinePartials(delay=lateness)`, and writes the rejected output.

    Windows that end by `decided` were written by an earlier job. `local` is for Beam's local
    runner, whose watermark is the wall clock whatever the backlog.
    """

    def __init__(self, job: Job, address: PubSubAddress, decided: int, local: bool) -> None:
        super().__init__()
        self._job = job
        self._path = subscription_path(address)
        self._reduce = _ReduceMessagesFn(job, self._path, decided, local)

    def expand(self, pipeline: beam.pvalue.PBegin) -> beam.PCollection:
        if beam.io.gcp.pubsub.pubsub is None:
            raise UsageError("reading Pub/Sub needs ldpstream's gcp extra")
        reduced = (
            pipeline
            | "Read" >> beam.io.ReadFromPubSub(subscription=self._path, with_attributes=True)
            | "Reduce" >> beam.ParDo(self._reduce).with_outputs("rejected", "read", main="sums")
        )
        every = gcd(_REJECTED_EVERY_MS, *self._job.config.pane_lengths().values())
        listed = max(10, MAX_REJECTED_LINES * every // 3_600_000)
        _ = (
            reduced.rejected
            | "WindowRejected" >> beam.WindowInto(FixedWindows(Duration(micros=every * 1000)))
            | "SampleRejected" >> beam.CombineGlobally(SampleRejectedFn(listed)).without_defaults()
            | "WriteRejected" >> beam.Map(_write_rejected, self._job)
        )
        return reduced.sums


def _write_rejected(lines: Any, job: Job, window: Any = beam.DoFn.WindowParam) -> None:
    write_rejected(job.folder, time_stem(job.run, format_time(window.end.micros // 1000)), lines)


def _add_to_status(job: Job, read: int, counted: int, rejected: list[Line]) -> None:
    before = Status.load(job.folder)
    reasons = Counter(before.reasons)
    for line in rejected:
        reasons[line["reason"]] += line["count"]
    Status(job.run, before.read + read, before.counted + counted, reasons).save(job.folder)


class _ReduceMessagesFn(ReduceFn):
    def __init__(self, job: Job, source: str, decided: int, local: bool) -> None:
        super().__init__(job.config, delay=job.config.stream.lateness)
        self._job, self._source = job, source
        self._decided, self._local = decided, local

    def setup(self) -> None:
        self._decoder = MessageDecoder(self._job.registry)

    def start_bundle(self) -> None:
        super().start_bundle()
        self._messages: list[tuple[bytes, str, int]] = []
        self._newest = 0

    def process(self, message: Any, published: Any = beam.DoFn.TimestampParam) -> None:
        self._messages.append((message.data, message.message_id or "", published.micros // 1000))
        if len(self._messages) >= _MESSAGES_PER_BATCH:
            self._take_messages()

    def finish_bundle(self) -> Iterator[Any]:
        self._take_messages()
        if self._newest:
            yield from self._drain(timestamp(self._newest))

    def _count(self, read: int, counted: int, rejected: list[Line]) -> None:
        super()._count(read, counted, rejected)
        if self._local:  # That runner's metrics stop at the first bundle, so keep the status here.
            with _status_lock:
                _add_to_status(self._job, read, counted, rejected)

    def _take_messages(self) -> None:
        if not self._messages:
            return
        values, ids, published = zip(*self._messages, strict=True)
        self._messages = []
        arrived = np.maximum(published, now_ms() if self._local else 0)
        self._newest = max(self._newest, int(arrived.max()))
        watermarks = np.maximum(arrived - self._delay, self._decided)
        latest = self._newest + max(LIVE_FUTURE_MS, self._delay)
        for decoded in self._decoder.decode(list(values)):
            received = ReportBatch(decoded, self._source, message_ids=ids)
            batch = validate(received, self._config, latest)
            batch.drop_late(self._config, watermarks)
            self._add(batch)
