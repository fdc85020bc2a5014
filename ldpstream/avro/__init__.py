"""Avro bytes to columns, and reports to Avro bytes."""
