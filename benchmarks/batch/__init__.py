"""The batch command beside stock per-record Beam."""
