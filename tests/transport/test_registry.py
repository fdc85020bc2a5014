import pickle

import pytest

from ldpstream.errors import LdpstreamError, UsageError
from ldpstream.transport.kafka_settings import KafkaSettings
from ldpstream.transport.registry import SchemaRegistry

NONE = KafkaSettings(None)


def test_a_schema_is_fetched_once(registry):
    schema_id, lookup = registry.register('"long"'), SchemaRegistry(registry.url + "/", NONE)
    assert [lookup(schema_id), lookup(schema_id)] == ['"long"', '"long"']
    assert registry.requests == [f"/schemas/ids/{schema_id}"]


def test_an_unknown_id_may_become_known(registry):
    lookup = SchemaRegistry(registry.url, NONE)
    assert lookup(1) is None
    assert lookup(2**32 - 1) is None
    assert registry.register('"long"') == 1
    assert lookup(1) == '"long"'


def test_a_schema_of_another_format_is_unknown(registry):
    schema_id = registry.register("message Report {}", schemaType="PROTOBUF")
    assert SchemaRegistry(registry.url, NONE)(schema_id) is None


def test_an_outage_is_waited_out_with_a_warning(registry, caplog):
    schema_id, registry.outages = registry.register('"long"'), 2
    assert SchemaRegistry(registry.url, NONE)(schema_id) == '"long"'
    assert "HTTP status 503" in caplog.text
    assert "available again" in caplog.text


@pytest.mark.parametrize(
    ("setting", "header"),
    [
        ("basic.auth.user.info=me:hunter2", "Basic bWU6aHVudGVyMg=="),
        ("schema.registry.bearer.auth.token=hunter2", "Bearer hunter2"),
    ],
)
def test_the_login_comes_from_the_properties_file(registry, tmp_path, setting, header):
    (tmp_path / "p").write_text(setting)
    lookup = SchemaRegistry(registry.url, KafkaSettings(str(tmp_path / "p")))
    registry.authorization = header
    lookup.check()
    assert b"hunter2" not in pickle.dumps(lookup)
    registry.authorization = "another"
    with pytest.raises(LdpstreamError, match=r"401.*basic\.auth\.user\.info") as error:
        lookup.check()
    assert "hunter2" not in str(error.value)


def test_a_wrong_address_fails_the_check(registry, closed_port):
    with pytest.raises(LdpstreamError, match="refused"):
        SchemaRegistry(f"http://{closed_port}", NONE).check()
    with pytest.raises(LdpstreamError, match="404: check the URL"):
        SchemaRegistry(f"{registry.url}/elsewhere", NONE).check()


@pytest.mark.parametrize(
    "url",
    ["http://me:hunter2@localhost", "http://localhost:hunter2", "localhost:8081", "file:///tmp"],
)
def test_a_bad_url_is_refused_and_not_repeated(url):
    with pytest.raises(UsageError) as error:
        SchemaRegistry(url, NONE)
    assert "hunter2" not in str(error.value)
