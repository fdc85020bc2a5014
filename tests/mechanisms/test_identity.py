import hashlib
import json
import math
import pickle

import pytest

from ldpstream.errors import UsageError
from ldpstream.mechanisms import MECHANISMS, BitFlip, Gaussian, mechanism_from_dict


@pytest.mark.parametrize("cls", MECHANISMS.values())
@pytest.mark.parametrize("domain", [{"categories": 3}, {"rows": ["é", "b"], "columns": 2}])
def test_copies_are_equal(cls, domain):
    mechanism = cls(2, **domain)
    unused = pickle.dumps(mechanism)
    from_json = mechanism_from_dict(json.loads(json.dumps(mechanism.to_dict())))
    assert len({mechanism, cls(2.0, **domain), from_json, pickle.loads(unused)}) == 1
    assert len(pickle.dumps(mechanism)) == len(unused)


@pytest.mark.parametrize("attribute", ["epsilon", "parameter", "domain", "offset"])
def test_a_mechanism_cannot_be_changed(attribute):
    with pytest.raises(AttributeError):
        setattr(BitFlip(1, 2), attribute, 5)


@pytest.mark.parametrize("cls", MECHANISMS.values())
@pytest.mark.parametrize("bad", [0, -1, 1e-9, 101, 10**400, math.nan, math.inf, True, "2", None])
def test_a_bad_parameter_is_refused(cls, bad):
    with pytest.raises(UsageError, match=f"^{cls.parameter_name} must be a number from"):
        cls(bad, 2)


def test_rho_is_never_passed_off_as_epsilon():
    assert not hasattr(Gaussian(rho=0.5, categories=2), "epsilon")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"mechanism": "rappor"}, "one of exponential"),
        ({"mechanism": "gaussian", "epsilon": 1, "categories": 2}, "takes rho"),
        ({"mechanism": "subset", "categories": 2}, "needs epsilon"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(UsageError, match=message):
        mechanism_from_dict(settings)


def test_the_fingerprint_follows_its_specification():
    message = b"\0\0\0\x08bit_flip" + b"\x40\0\0\0\0\0\0\0" + b"\0\0\0\x02"
    message += b"\0\0\0\x02ok" + b"\0\0\0\x02\xc3\xa9"
    expected = int.from_bytes(hashlib.sha256(message).digest()[:8], "big", signed=True)
    assert BitFlip(2, ["ok", "é"]).fingerprint == expected


def test_any_difference_changes_the_fingerprint():
    mechanisms = [
        *(cls(1, ["a", "bc"]) for cls in MECHANISMS.values()),
        BitFlip(math.nextafter(1, 2), ["a", "bc"]),
        BitFlip(1, ["bc", "a"]),
        BitFlip(1, ["ab", "c"]),
        BitFlip(1, rows=["a", "b"], columns=["c", "d", "e"]),
        BitFlip(1, rows=["a", "b", "c"], columns=["d", "e"]),
        BitFlip(1, ["a / c", "a / d", "a / e", "b / c", "b / d", "b / e"]),
    ]
    assert len({m.fingerprint for m in mechanisms}) == len(set(mechanisms)) == len(mechanisms)
