import pickle

import pytest
from confluent_kafka import Producer

from ldpstream.errors import UsageError
from ldpstream.transport.address import KafkaAddress
from ldpstream.transport.kafka_client import Connection
from ldpstream.transport.kafka_settings import KafkaSettings

JAVA_STYLE = """\ufeff# As a hosted service hands it out\r
security.protocol : SASL_SSL\r
! another comment \\\r
sasl.jaas.config=org.apache.kafka.common.security.scram.ScramLoginModule required \\\r
    username='me' \\\r
    password="a \\"b\\"; c=d";\r
ssl.truststore.type=PEM\r
ssl.truststore.location=ca.pem\r
ssl.keystore.type=PEM\r
ssl.keystore.location=me.pem\r
ssl.endpoint.identification.algorithm=\r
key.deserializer=org.apache.kafka.common.serialization.StringDeserializer\r
basic.auth.credentials.source=USER_INFO\r
schema.registry.basic.auth.user.info=key:secret\r
"""


@pytest.fixture
def settings(tmp_path):
    def write(text, encoding="utf-8"):
        (tmp_path / "client.properties").write_bytes(text.encode(encoding))
        return KafkaSettings(str(tmp_path / "client.properties"))

    return write


def test_java_settings_get_librdkafka_names(settings):
    assert settings(JAVA_STYLE).for_kafka() == {
        "security.protocol": "SASL_SSL",
        "sasl.username": "me",
        "sasl.password": 'a "b"; c=d',
        "ssl.ca.location": "ca.pem",
        "ssl.key.location": "me.pem",
        "ssl.certificate.location": "me.pem",
        "ssl.endpoint.identification.algorithm": "none",
    }
    assert settings(JAVA_STYLE).for_registry()["basic.auth.user.info"] == "key:secret"


def test_a_value_is_taken_literally(settings):
    assert settings("sasl.password=a#b=c:\\d").for_kafka() == {"sasl.password": "a#b=c:\\d"}


def test_a_pickle_holds_no_secret(settings):
    loaded = settings("sasl.password=hunter2")
    loaded.for_kafka()
    assert b"hunter2" not in pickle.dumps(loaded)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("sasl.password=\nhunter2", "line 2"),
        ("sasl.password=\nhunter2==", "line 2"),
        ("sasl.pasword=hunter2", 'No such configuration property: "sasl.pasword"'),
        ("sasl.password=hunter2\nsecurity.protocol=hunter2", "Invalid value"),
        ('sasl.jaas.config=Krb5LoginModule required keyTab="hunter2";', "PLAIN or SCRAM"),
        ("ssl.truststore.location=t.jks\nssl.truststore.password=hunter2", "keytool -list"),
        ("ssl.keystore.location=k.jks\nssl.keystore.password=hunter2", "keytool -importkeystore"),
    ],
)
def test_a_mistake_names_the_file_and_no_secret(settings, closed_port, capfd, text, message):
    with pytest.raises(UsageError, match=rf"client\.properties.*{message}") as error:
        Connection(KafkaAddress(closed_port, "t"), settings(text)).client(Producer)
    assert "hunter2" not in str(error.value) + "".join(capfd.readouterr())


def test_a_file_that_cannot_be_read(settings, tmp_path):
    with pytest.raises(UsageError, match="there is no file"):
        KafkaSettings(str(tmp_path / "absent")).for_kafka()
    with pytest.raises(UsageError, match="UTF-8"):
        settings("a.b=c", "utf-16").for_kafka()
