"""The local servers themselves: what the other service tests rely on."""

import json

import apache_beam as beam
import psutil
import pytest
from apache_beam.options.pipeline_options import PipelineOptions

from deploy.flink.processes import HOST, Server, free_ports, is_listening

pytestmark = pytest.mark.services


def listening_hosts(server):
    connections = psutil.Process(server.process.pid).net_connections()
    return {each.laddr.ip for each in connections if each.status == psutil.CONN_LISTEN}


def test_kafka_listens_on_loopback_only(kafka):
    assert listening_hosts(kafka.server) == {HOST}


def test_prism_listens_on_loopback_only(prism, tmp_path):
    [port] = free_ports(1)
    server = Server("prism", [str(prism), f"--job_port={port}", "--serve_http=false"], tmp_path)
    with server:
        server.wait_until(lambda: is_listening(port))
        assert listening_hosts(server) == {HOST}


def test_flink_runs_python_in_children_of_a_task_manager_on_loopback(flink, tmp_path):
    def describe_worker(_):
        import ldpstream

        parent = psutil.Process().parent()
        hosts = {c.laddr.ip for c in parent.net_connections() if c.status == psutil.CONN_LISTEN}
        seen = {"parent": parent.pid, "hosts": sorted(hosts), "package": ldpstream.__name__}
        (tmp_path / "worker.json").write_text(json.dumps(seen))

    with beam.Pipeline(options=PipelineOptions(flink.beam_options())) as pipeline:
        pipeline | beam.Impulse() | beam.Map(describe_worker)

    seen = json.loads((tmp_path / "worker.json").read_text())
    assert seen["parent"] in [server.process.pid for server in flink.task_managers]
    assert seen["hosts"] == [HOST]
    assert seen["package"] == "ldpstream"
    for server in flink.servers:
        assert listening_hosts(server) == {HOST}, server.name
