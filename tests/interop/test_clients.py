"""Reports from other libraries go through the whole batch run.

OpenDP cannot be seeded. Every check has a level of about 1e-6, so all of them together fail by
chance less than once in 10,000 runs.
"""

import math
from importlib.util import find_spec
from types import SimpleNamespace

import fastavro
import numpy as np
import pytest
from scipy import stats

from ldpstream.beam.batch import run_batch
from ldpstream.config import Config, Monitor
from ldpstream.store import OutputFolder
from tests.interop.clients import CLIENTS, EPSILON, ONE_HOT, RHO, D
from tests.support import require

ALPHA = 1e-6
HOUR = 3_600_000
START = 1_767_225_600_000
NULL = np.arange(D, 0, -1) / sum(range(D + 1))  # Falling, so that a wrong order would show.
SHIFTED = 0.6 * NULL + 0.4 * ONE_HOT[D - 1]
QUIET_HOURS = 24
AVRO_TYPES = {"category": "int", "bits": "bytes", "values": {"type": "array", "items": "double"}}


@pytest.fixture(scope="module", params=CLIENTS)
def fleet(request, tmp_path_factory):
    """A day of usual traffic and then a shifted hour, randomized by one client and monitored."""
    make, mechanism = CLIENTS[request.param]
    require(find_spec(make.__name__), f"the package {make.__name__}")
    hourly = 200 if make.__name__ == "opendp" else 1500  # It takes up to a millisecond a report.
    rng = np.random.default_rng(0)
    hours = [rng.choice(D, hourly, p=NULL) for _ in range(QUIET_HOURS)]
    hours.append(rng.choice(D, 2000, p=SHIFTED))
    values = np.concatenate(hours)
    times = START + HOUR * np.repeat(range(len(hours)), [len(hour) for hour in hours])
    payloads = list(map(make(mechanism), values.tolist()))

    folder = tmp_path_factory.mktemp("fleet")
    write(folder / "reports.avro", mechanism.payload, payloads, times.tolist())
    monitors = {
        name: Monitor(name, "m", "gof", window, window, ALPHA, tuple(NULL))
        for name, window in {"hourly": HOUR, "daily": QUIET_HOURS * HOUR}.items()
    }
    output = str(folder / "out")
    totals = run_batch(Config({"m": mechanism}, monitors), str(folder / "reports.avro"), output)
    decisions = sorted(OutputFolder(output).decisions(), key=lambda d: d["window_start"])
    return SimpleNamespace(
        mechanism=mechanism,
        values=values,
        entries=as_vectors(mechanism.payload, payloads),
        totals=totals,
        panes=list(OutputFolder(output).panes()),
        **{name: [d for d in decisions if d["monitor"] == name] for name in monitors},
    )


def write(path, field, payloads, times):
    """A client's own schema: only the fields that it needs, and no fingerprint."""
    types = {"metric": "string", "event_time": "long", field: AVRO_TYPES[field]}
    fields = [{"name": name, "type": kind} for name, kind in types.items()]
    records = (
        {"metric": "m", "event_time": time, field: payload}
        for time, payload in zip(times, payloads, strict=True)
    )
    with path.open("wb") as file:
        fastavro.writer(file, {"type": "record", "name": "Ping", "fields": fields}, records)


def as_vectors(field, payloads):
    if field == "bits":
        return np.array([[bits[j // 8] >> j % 8 & 1 for j in range(D)] for bits in payloads])
    return ONE_HOT[payloads] if field == "category" else np.array(payloads)


def textbook_law(name):
    """The mean of the true value's entry, that of any other, and the variance of added noise."""
    e, k = math.exp(EPSILON), max(1, round(D / (math.exp(EPSILON) + 1)))
    kept = k * e / (k * e + D - k)
    return {
        "exponential": (e / (e + D - 1), 1 / (e + D - 1), None),
        "bit_flip": (e**0.5 / (e**0.5 + 1), 1 / (e**0.5 + 1), None),
        "optimized_unary": (0.5, 1 / (e + 1), None),
        "subset": (kept, (k - kept) / (D - 1), None),
        "laplace": (1, 0, 8 / EPSILON**2),
        "gaussian": (1, 0, 1 / RHO),
    }[name]


def test_the_library_has_the_declared_rates_at_every_position(fleet):
    true, other, noise = textbook_law(fleet.mechanism.name)
    for position in range(D):
        held = fleet.values == position
        for rows, mean in ((held, true), (~held, other)):
            error = math.sqrt((noise or mean * (1 - mean)) / rows.sum())
            assert fleet.entries[rows, position].mean() == pytest.approx(mean, abs=5.7 * error)
    if noise:
        assert (fleet.entries - ONE_HOT[fleet.values]).var() == pytest.approx(noise, rel=0.05)


def test_every_report_is_counted_as_it_was_sent(fleet):
    assert (fleet.totals.counted, fleet.totals.rejected) == (len(fleet.values), 0)
    rounding = len(fleet.values) / 2 / fleet.mechanism.scale if fleet.mechanism.scale > 1 else 0
    totals = sum(pane.summary for pane in fleet.panes).totals
    assert totals == pytest.approx(fleet.entries.sum(axis=0), abs=rounding)


def test_usual_traffic_is_calibrated_and_healthy(fleet):
    day, hours = fleet.daily[0], fleet.hourly[:QUIET_HOURS]
    assert day["decision"] == "fail_to_reject"
    assert day["health"]["status"] in ("ok", "unobservable")
    assert ALPHA < stats.combine_pvalues([hour["p_value"] for hour in hours]).pvalue < 1 - ALPHA


def test_the_true_shares_are_recovered(fleet):
    for decision, shares in ((fleet.daily[0], NULL), (fleet.hourly[-1], SHIFTED)):
        for found, share in zip(decision["shares"], shares, strict=True):
            assert found["low"] <= share <= found["high"] < found["low"] + 0.4


def test_a_shift_is_caught_and_named(fleet):
    shifted = fleet.hourly[-1]
    assert shifted["decision"] == "reject"
    assert shifted["moved"][0]["category"] == str(D - 1)
