"""A live run that can be compared with batch, and traffic to feed it."""

import threading
import time
from collections import Counter

from confluent_kafka import Producer

from benchmarks.live import run
from deploy.flink.processes import wait_for
from ldpstream.beam.batch import run_batch
from ldpstream.config import parse_config
from tests.reports import container, decisions, message, reasons, stored_sums


class LiveRun(run.LiveRun):
    def decided(self):
        return len(decisions(self.output))

    def assert_equals_batch(self, reports, rejected=None):
        """Wait for all the windows, then compare the whole folder with a batch run's."""
        folder, rejected = self.output.parent, rejected or {}
        (folder / "all.avro").write_bytes(container(reports))
        config = parse_config((folder / "monitors.toml").read_text())
        run_batch(config, str(folder / "all.avro"), str(folder / "batch"))
        expected = decisions(folder / "batch")
        self.wait_until(lambda: self.decided() >= len(expected), "decide every window")
        assert decisions(self.output) == expected
        assert stored_sums(self.output) == stored_sums(folder / "batch")
        wait_for(lambda: reasons(self.output) == rejected, f"{rejected} to be written", 30)
        return expected

    def assert_account(self, counted, rejected):
        status = self.status()
        assert (status.counted, status.reasons) == (counted, rejected)
        assert status.read == counted + sum(rejected.values())


class Traffic(threading.Thread):
    """Deals reports to three partitions, all busy at once but at very different speeds.

    Each `allow` lets the slowest go a fraction further. The others are then far ahead of it.
    """

    SPEEDS = (1.0, 1.5, 4.0)

    def __init__(self, broker, topic, reports):
        super().__init__(daemon=True)
        settings = {"bootstrap.servers": broker.servers, "enable.idempotence": True}
        self.producer, self.topic = Producer({**settings, "log_level": 0}), topic
        self.queues = [reports[partition::3] for partition in range(3)]
        self.sent, self.allowed, self.progress = Counter(), 0.0, 0.0

    def allow(self, fraction):
        self.allowed = fraction

    def run(self):
        while self.progress < 1:
            time.sleep(0.05)
            self.progress = min(self.progress + 0.004, self.allowed)
            for partition, queue in enumerate(self.queues):
                due = min(len(queue), round(len(queue) * self.progress * self.SPEEDS[partition]))
                self._send(partition, queue[self.sent[partition] : due])
                self.sent[partition] = due
        assert self.producer.flush(300) == 0

    def _send(self, partition, reports):
        bundled = partition == 1 and reports
        for value in [container(reports)] if bundled else map(message, reports):
            self.producer.produce(self.topic, value, partition=partition)
        self.producer.poll(0)


def append(broker, topic, values, partition=0):
    producer = Producer({"bootstrap.servers": broker.servers})
    for value in values:
        producer.produce(topic, value, partition=partition)
    assert producer.flush(60) == 0
