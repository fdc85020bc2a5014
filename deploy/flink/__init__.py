"""Kafka and a Flink cluster on this machine, and the files for a production cluster."""
