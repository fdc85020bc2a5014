"""Live runs on Prism and on Flink, against a real broker."""
