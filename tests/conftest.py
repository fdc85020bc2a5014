import os

from hypothesis import HealthCheck, settings

pytest_plugins = ["tests.services.fixtures"]

os.environ["NO_GCE_CHECK"] = "true"  # No Google client may look for a metadata server.

settings.register_profile(
    "seeded", derandomize=True, deadline=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("seeded")
