"""Fuzzing of the Avro kernel, containers and messages. Run `python -m benchmarks.fuzz`."""
