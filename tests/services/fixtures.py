"""Real servers for tests, on loopback. `python -m deploy.tools` installs them."""

import shutil
import socket
import uuid

import pytest

from deploy import tools
from deploy.flink.cluster import FlinkCluster
from deploy.flink.kafka import KafkaBroker
from deploy.flink.processes import HOST, Server, free_ports, is_listening
from tests.services.pubsub import PubSubFake
from tests.services.registry import RegistryStandIn
from tests.support import require


def installed(tool):
    require(tool.installed, f"{tool.name}: run `python -m deploy.tools`")
    return tool.folder


def require_jvm(tool):
    require(shutil.which("java"), "java")
    installed(tools.LAUNCHER)
    installed(tool)


@pytest.fixture(scope="session")
def kafka(tmp_path_factory):
    """A KafkaBroker. A test that kills it starts it again."""
    require_jvm(tools.KAFKA)
    with KafkaBroker(tmp_path_factory.mktemp("kafka"), secure=True) as broker:
        yield broker


@pytest.fixture
def topic():
    """A name that no other test uses."""
    return f"topic-{uuid.uuid4().hex[:12]}"


@pytest.fixture(scope="session")
def flink_session(tmp_path_factory):
    require_jvm(tools.FLINK)
    with FlinkCluster(tmp_path_factory.mktemp("flink")) as cluster:
        yield cluster


@pytest.fixture
def flink(flink_session):
    """The session's FlinkCluster, with both TaskManagers up and no job running."""
    yield flink_session
    flink_session.cancel_jobs()
    flink_session.start_task_managers()


@pytest.fixture(scope="session")
def prism():
    """The path of the Prism program."""
    return installed(tools.PRISM) / "prism"


@pytest.fixture
def pubsub(tmp_path_factory, monkeypatch):
    """A PubSubFake, which this process and its children reach through PUBSUB_EMULATOR_HOST."""
    program = installed(tools.PUBSUB) / "pubsub"
    [port] = free_ports(1)
    server = Server("pubsub", [str(program), f"{HOST}:{port}"], tmp_path_factory.mktemp("pubsub"))
    monkeypatch.setenv("PUBSUB_EMULATOR_HOST", f"{HOST}:{port}")
    monkeypatch.setenv("NO_GCE_CHECK", "true")
    with server:
        server.wait_until(lambda: is_listening(port))
        yield PubSubFake()


@pytest.fixture
def registry():
    """A RegistryStandIn."""
    with RegistryStandIn() as stand_in:
        yield stand_in


@pytest.fixture
def closed_port():
    """A loopback address that is reserved, and refuses connections."""
    with socket.socket() as reserved:
        reserved.bind((HOST, 0))
        yield f"{HOST}:{reserved.getsockname()[1]}"
