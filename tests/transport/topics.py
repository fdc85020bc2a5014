"""Filling and draining topics in tests."""

from collections import defaultdict

from confluent_kafka import Producer

from deploy.flink.processes import wait_for


def produce(kafka, topic, values, partition=0):
    producer = Producer({"bootstrap.servers": kafka.servers})
    for value in values:
        producer.produce(topic, value, partition=partition)
    assert producer.flush(60) == 0


def numbered(start, stop):
    return [b"%d" % number for number in range(start, stop)]


def read_until(reader, done):
    """The batches that `reader` gives until `done` is true of them."""
    batches = []
    wait_for(lambda: batches.extend(reader.poll(0.05)) or done(batches), "the reader", timeout=90)
    return batches


def read_messages(reader, count):
    """Poll until `count` messages have come and every partition is caught up."""
    return read_until(
        reader,
        lambda batches: (
            sum(len(batch.values) for batch in batches) >= count
            and set(reader.backlog().values()) == {0}
        ),
    )


def by_partition(batches):
    """Each partition's (offset, value) pairs, in the order in which they came."""
    messages = defaultdict(list)
    for batch in batches:
        messages[batch.partition] += zip(batch.offsets, batch.values, strict=True)
    return {partition: pairs for partition, pairs in messages.items() if pairs}
