"""A year of real flights, each a device that keeps its own status private."""
