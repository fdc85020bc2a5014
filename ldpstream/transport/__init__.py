"""Kafka, Pub/Sub and the schema registry: bytes in and out, with no Beam."""
