"""The monitor file: which metrics are collected, and which tests watch them."""

from ldpstream.config.load import load_config, parse_config
from ldpstream.config.model import Config, Monitor, Reference, Stream

__all__ = ["Config", "Monitor", "Reference", "Stream", "load_config", "parse_config"]
