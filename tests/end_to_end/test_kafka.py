"""Batch, Prism and Flink must agree on the same topic, whatever is killed meanwhile."""

import io
import json

import fastavro
import pytest

from ldpstream.avro.schema import load_schema
from ldpstream.cli import main
from ldpstream.store import OutputFolder
from ldpstream.transport.address import parse_address
from ldpstream.transport.kafka import check_topic, read_range
from ldpstream.transport.kafka_settings import KafkaSettings
from tests.end_to_end.live import LiveRun, Traffic, append
from tests.reports import (
    CONFIG,
    MINUTE,
    SCHEMA,
    START,
    container,
    decisions,
    every_mechanism,
    make_reports,
    message,
    plain_sums,
    reasons,
    stored_sums,
)

pytestmark = pytest.mark.services

REPORTS = make_reports(CONFIG, 9000, minutes=30)
# No partition may count as idle while the traffic is paused for a kill.
PATIENT = every_mechanism('lateness = "1m"\nidle_after = "1h"')
END = START + 30 * MINUTE
ONE = {"metric": "exponential", "event_time": START, "category": 0}
JUNK = [None, b"\xff junk", message({**ONE, "event_time": 4_000_000_000_000})]
REJECTED = {"tombstone": 1, "junk": 1, "future": 1, "late": 1}


def finish(run, kafka, topic, traffic):
    """Send the rest, some bad messages, and traffic from later on that closes every window."""
    traffic.allow(1)
    traffic.join()
    append(kafka, topic, [*JUNK, message(ONE)])
    for partition in range(3):
        later = container([{**ONE, "event_time": END + 60 * MINUTE}] * 100)
        append(kafka, topic, [later], partition)
    expected = run.assert_equals_batch(REPORTS, REJECTED)
    assert stored_sums(run.output) == plain_sums(CONFIG, REPORTS)
    assert any(decision["incident"] for decision in expected)
    run.assert_account(len(REPORTS) + 300, REJECTED)
    return expected


def progress(run, traffic, fraction):
    """Let the traffic flow on, and return in the thick of it, once more windows are written."""
    before = run.decided()
    traffic.allow(fraction)
    run.wait_until(lambda: run.decided() > before, "decide more windows")


def values(url):
    address, settings = parse_address(url), KafkaSettings(None)
    for partition, span in check_topic(address, settings).items():
        for batch in read_range(address, settings, partition, *span):
            yield from batch.values


def test_prism_equals_batch_through_kills_of_the_run_and_the_broker(kafka, topic, prism, tmp_path):
    source, sink = kafka.create_topic(topic, 3), kafka.create_topic(f"{topic}-decisions")
    traffic = Traffic(kafka, topic, REPORTS)
    traffic.start()
    with LiveRun(tmp_path, PATIENT, source, "--prism_location", prism, "--sink", sink) as run:
        progress(run, traffic, 0.3)
        traffic.allow(0.4)
        run.kill()
        run.start()
        progress(run, traffic, 0.6)
        traffic.allow(0.7)
        kafka.kill()
        kafka.start()
        progress(run, traffic, 0.8)
        assert run.stop() == 0
        run.start()
        expected = finish(run, kafka, topic, traffic)
        schema = load_schema("decision")

        def sent():
            return {fastavro.schemaless_reader(io.BytesIO(v), schema)["id"] for v in values(sink)}

        run.wait_until(lambda: sent() == {decision["id"] for decision in expected})
    assert "Traceback" not in run.log.read_text()
    [late] = [line for line in OutputFolder(run.output).rejections() if line["reason"] == "late"]
    assert (late["partition"], late["offset"]) == (0, len(REPORTS) // 3 + len(JUNK))


def test_flink_equals_batch_through_kills_of_both_task_managers(kafka, topic, flink, tmp_path):
    source = kafka.create_topic(topic, 3)
    traffic = Traffic(kafka, topic, REPORTS)
    traffic.start()
    with LiveRun(tmp_path, PATIENT, source, *flink.beam_options()) as run:
        progress(run, traffic, 0.2)
        job = flink.running_job()
        for index, fraction in enumerate([0.45, 0.7]):
            job.wait_for_checkpoint()
            progress(run, traffic, fraction)  # These are written again after the restore.
            flink.kill_task_manager(index)
            flink.start_task_managers()
            run.wait_until(lambda index=index: job.checkpoints()["counts"]["restored"] > index)
        finish(run, kafka, topic, traffic)
        assert run.stop() == 0
        assert job.state() == "RUNNING"
    assert "goes on running on the cluster" in run.log.read_text()


def test_a_topic_is_read_to_its_end_in_all_four_framings(kafka, topic, registry, tmp_path, capsys):
    source, reports = kafka.create_topic(topic, 2), REPORTS[:2000]
    canonical = fastavro.schema.to_parsing_canonical_form(SCHEMA)
    single = b"\xc3\x01" + bytes.fromhex(fastavro.schema.fingerprint(canonical, "CRC-64-AVRO"))
    confluent = b"\0" + registry.register(json.dumps(load_schema("report"))).to_bytes(4)
    prefixes = [b"", single, confluent]
    append(kafka, topic, [prefixes[i % 3] + message(r) for i, r in enumerate(reports[:1500])])
    append(kafka, topic, [container(reports[1500:]), b"\0\0\0\1\0" + message(ONE), None], 1)
    (tmp_path / "m.toml").write_text(PATIENT)
    arguments = ["--input", source, "--output", str(tmp_path / "out")]
    arguments += ["--schema-registry", registry.url, "--sink", kafka.create_topic(f"{topic}-d")]
    assert main(["run", str(tmp_path / "m.toml"), *arguments]) == 0
    assert "2,002 read = 2,000 counted + 2 rejected" in capsys.readouterr().out
    assert stored_sums(tmp_path / "out") == plain_sums(CONFIG, reports)
    assert reasons(tmp_path / "out") == {"unknown_schema": 1, "tombstone": 1}
    assert len(list(values(arguments[-1]))) == len(decisions(tmp_path / "out"))


def test_new_and_idle_partitions_over_tls_with_no_secret_shown(kafka, topic, prism, tmp_path):
    kafka.create_topic(topic, 2)
    (tmp_path / "client.properties").write_text(
        f"security.protocol=SASL_SSL\nsasl.mechanism=PLAIN\nssl.ca.location={kafka.certificate}\n"
        f"sasl.username={kafka.username}\nsasl.password={kafka.password}\n"
    )
    first, second = REPORTS[:3000], REPORTS[-3000:]
    append(kafka, topic, map(message, first))
    options = ["--prism_location", prism, "--kafka-config", "client.properties"]
    source = f"kafka://{kafka.tls_servers}/{topic}"
    with LiveRun(tmp_path, every_mechanism(), source, *options) as run:
        run.wait_until(run.decided)
        kafka.add_partitions(topic, 3)
        append(kafka, topic, map(message, second), partition=2)
        run.assert_equals_batch(first + second)
    for path in [run.log, *(path for path in run.output.rglob("*") if path.is_file())]:
        assert kafka.password.encode() not in path.read_bytes()


def test_a_wrong_topic_is_an_error_before_anything_is_written(kafka, prism, tmp_path):
    with LiveRun(tmp_path, PATIENT, kafka.url("no-such-topic"), "--prism_location", prism) as run:
        assert run.ended() == 1
    assert "no-such-topic" in run.log.read_text()
    assert not run.output.exists()
