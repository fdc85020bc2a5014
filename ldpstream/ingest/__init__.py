"""Decoded reports to partial sums, with an exact account of those that are left out."""
