"""Mechanisms by the names that monitor files use."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

from ldpstream.errors import UsageError
from ldpstream.mechanisms.base import Mechanism
from ldpstream.mechanisms.bit_flip import BitFlip
from ldpstream.mechanisms.exponential import Exponential
from ldpstream.mechanisms.gaussian import Gaussian
from ldpstream.mechanisms.laplace import Laplace
from ldpstream.mechanisms.optimized_unary import OptimizedUnary
from ldpstream.mechanisms.subset import Subset

MECHANISMS: Mapping[str, type[Mechanism]] = MappingProxyType(
    {cls.name: cls for cls in (Exponential, BitFlip, OptimizedUnary, Subset, Gaussian, Laplace)}
)


def mechanism_from_dict(settings: Mapping[str, Any]) -> Mechanism:
    """The mechanism that a `[metrics.X]` table, or `Mechanism.to_dict`, describes.

    >>> mechanism_from_dict({"mechanism": "gaussian", "rho": 0.5, "categories": ["ok", "slow"]})
    Gaussian(rho=0.5, categories=['ok', 'slow'])
    """
    name = settings.get("mechanism")
    if not isinstance(name, str) or name not in MECHANISMS:
        raise UsageError(f"mechanism must be one of {', '.join(MECHANISMS)}, not {name!r}")
    cls = MECHANISMS[name]
    keys = (cls.parameter_name, "categories", "rows", "columns")
    for key in settings:
        if key != "mechanism" and key not in keys:
            raise UsageError(f"{name} takes {', '.join(keys)}, not {key!r}")
    if cls.parameter_name not in settings:
        raise UsageError(f"{name} needs {cls.parameter_name}")
    return cls(**{key: settings[key] for key in keys if key in settings})
