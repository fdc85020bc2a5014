"""Latency, and throughput beside a bare consumer."""

import json
import statistics
import time

import numpy as np
from confluent_kafka import Consumer, TopicPartition

from benchmarks.live.rig import PARTITIONS, START, Rig, Topic, decided, repeating
from ldpstream.times import now_ms, parse_time

WINDOWS = 60
MESSAGES = 9_000_000
CONTAINERS = 60_000
LATENESS = 1000


def latency(rig: Rig) -> tuple[str, bool]:
    """From the moment that live traffic is `lateness` past a window's end, to its file."""
    topic = Topic(rig.broker)

    def send(_: int) -> None:
        for partition in range(PARTITIONS):
            topic.send(partition, topic.reports(np.full(50, now_ms())))

    with rig.run(topic) as run, repeating(send, 0.02):
        run.wait_until(lambda: decided(run))
        first = now_ms() + 5000
        run.wait_until(lambda: decided(run) > first + 1000 * WINDOWS)
    delays = []
    for path in (run.output / "decisions").glob("*.jsonl"):
        end = parse_time(json.loads(path.read_text().splitlines()[0])["window_end"])
        if end > first:
            delays.append(path.stat().st_mtime - (end + LATENESS) / 1000)
    median, worst = statistics.median(delays), max(delays)
    return f"median {median:.2f} s, worst {worst:.2f} s, of {len(delays)} windows", median < 2


def throughput(rig: Rig) -> tuple[str, bool]:
    """Catching up on a backlog, with start-up left out on both sides."""
    singles, bundles = Topic(rig.broker), Topic(rig.broker)
    for second in range(30):
        times = np.full(1000, START + 1000 * second)
        bare, container = singles.reports(times), bundles.reports(times, "container")
        for partition in range(PARTITIONS):
            singles.send(partition, bare * (MESSAGES // 1000 // 30 // PARTITIONS))
            bundles.send(partition, container * (CONTAINERS // 30 // PARTITIONS))
    loop = max(_bare_rate(rig, singles) for _ in range(2))
    one = _rate(rig, singles, MESSAGES)
    thousand = _rate(rig, bundles, CONTAINERS // 30 // PARTITIONS * 30 * PARTITIONS * 1000)
    return (
        f"bare loop {loop / 1e6:.2f} M/s; one per message {one / loop:.2f} times that; "
        f"a thousand per message {thousand / loop:.1f} times",
        one >= loop / 2 and thousand >= 5 * loop,
    )


def _bare_rate(rig: Rig, topic: Topic) -> float:
    settings = {"bootstrap.servers": rig.broker.servers, "group.id": "bare"}
    consumer = Consumer({**settings, "fetch.queue.backoff.ms": 10, "enable.auto.commit": False})
    consumer.assign([TopicPartition(topic.name, number, 0) for number in range(PARTITIONS)])
    first = read = len(consumer.consume(10_000, 10))
    began = time.perf_counter()
    while read < MESSAGES:
        read += len([message.value() for message in consumer.consume(10_000, 0.1)])
    rate = (read - first) / (time.perf_counter() - began)
    consumer.close()
    return rate


def _rate(rig: Rig, topic: Topic, reports: int) -> float:
    with rig.run(topic) as run:
        marks: dict[int, float] = {}  # when each total was first seen
        while (counted := run.status().counted) < reports:
            run.check()
            marks.setdefault(counted, time.perf_counter())
            time.sleep(0.02)
        ended = time.perf_counter()
    first = sorted(marks)[1]  # The one before may have been reached before the watching began.
    return (reports - first) / (ended - marks[first])
