"""What one run is asked to do."""

from dataclasses import dataclass, field

from ldpstream import files
from ldpstream.config import Config
from ldpstream.store import OutputFolder
from ldpstream.store.claim import new_run_id
from ldpstream.transport.address import KafkaAddress, PubSubAddress, parse_address
from ldpstream.transport.kafka_settings import KafkaSettings
from ldpstream.transport.registry import SchemaRegistry
from ldpstream.transport.sinks import check_sink


@dataclass(frozen=True)
class Job:
    """The arguments of `ldpstream run`, other than Beam's. It is part of the graph: no secrets."""

    config: Config
    source: KafkaAddress | PubSubAddress | str
    folder: OutputFolder
    settings: KafkaSettings
    registry: SchemaRegistry | None
    sink: str | None
    run: str = field(default_factory=new_run_id)

    @classmethod
    def create(
        cls,
        config: Config,
        source: str,
        output: str,
        *,
        sink: str | None = None,
        kafka_config: str | None = None,
        schema_registry: str | None = None,
    ) -> "Job":
        """From paths and URLs as a user writes them."""
        settings = KafkaSettings(kafka_config and files.absolute(kafka_config))
        registry = SchemaRegistry(schema_registry, settings) if schema_registry else None
        address = parse_address(str(source)) or files.absolute(source)
        return cls(config, address, OutputFolder(output), settings, registry, sink)

    def check_services(self) -> None:
        """Fail now, and clearly, if the registry or the sink cannot be reached."""
        if self.registry:
            self.registry.check()
        if self.sink:
            check_sink(self.sink, self.settings)
