"""Chi-square monitoring of locally private telemetry."""
