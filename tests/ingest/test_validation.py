import math

import pytest

from ldpstream.config import parse_config
from ldpstream.ingest.tally import Tally
from ldpstream.ingest.validation import validate
from tests.reports import (
    CONFIG,
    MINUTE,
    START,
    add_partials,
    make_reports,
    plain_sums,
    received,
)

GOOD = make_reports(CONFIG, 5)
LATEST = START + 100 * MINUTE


def report(metric, **fields):
    return {"metric": metric, "event_time": START, **fields}


def tally(reports, config=CONFIG):
    batch = validate(received(reports), config, LATEST)
    tally = Tally(config)
    tally.add(batch)
    partials, rejections = tally.drain()
    assert batch.read == len(reports)
    return add_partials(partials), list(rejections.lines())


@pytest.mark.parametrize(
    ("bad", "reason"),
    [
        (report("nope", category=1), "unknown_metric"),
        (report("x" * 2000, category=1), "text_too_long"),
        (report("exponential", category=1, segment="x" * 2000), "text_too_long"),
        (report("exponential", category=10), "out_of_range"),
        (report("exponential", category=-1), "out_of_range"),
        (report("exponential"), "wrong_payload"),
        (report("exponential", bits=b"\1\0"), "wrong_payload"),
        (report("exponential", category=1, values=[1.0]), "wrong_payload"),
        (report("bit_flip", category=1, bits=b"\1\0"), "wrong_payload"),
        (report("bit_flip", bits=b"\1"), "wrong_length"),
        (report("bit_flip", bits=b""), "wrong_length"),
        (report("bit_flip", bits=b"\1\0\0"), "wrong_length"),
        (report("subset", bits=b"\xff\3"), "wrong_bit_count"),
        (report("subset", bits=b"\0\xfc"), "wrong_bit_count"),
        (report("laplace", values=[0.0] * 9), "wrong_length"),
        (report("laplace", values=[0.0] * 9 + [math.nan]), "non_finite"),
        (report("gaussian", values=[-math.inf] + [0.0] * 9), "non_finite"),
        (report("gaussian", values=[1e300] + [0.0] * 9), "absurd_value"),
        (report("laplace", values=[0.0] * 9 + [-100.0]), "absurd_value"),
        (report("exponential", category=1, fingerprint=7), "wrong_fingerprint"),
        (report("exponential", category=1, fingerprint=0), "wrong_fingerprint"),
        (report("exponential", category=1, event_time=0), "impossible_time"),
        (report("exponential", category=1, event_time=START // 1000), "impossible_time"),
        (report("exponential", category=1, event_time=START * 1000), "impossible_time"),
        (report("exponential", category=1, event_time=-(2**63)), "impossible_time"),
        (report("exponential", category=1, event_time=LATEST + 1), "future"),
    ],
)
@pytest.mark.parametrize("company", [GOOD, []], ids=["among good reports", "alone"])
def test_a_bad_report_is_set_aside_with_its_reason_and_place(bad, reason, company):
    sums, [line] = tally([*company[:7], bad, *company[7:]])
    assert (line["reason"], line["count"], line["offset"]) == (reason, 1, min(7, len(company)))
    assert sums == plain_sums(CONFIG, company)


def test_wrong_lengths_that_add_up_to_the_right_total_are_still_found():
    good = report("bit_flip", bits=b"\5\1")
    sums, lines = tally([report("bit_flip", bits=b"\1"), good, report("bit_flip", bits=b"abc")])
    assert [line["reason"] for line in lines] == ["wrong_length"] * 2
    assert sums == plain_sums(CONFIG, [good])


def test_padding_bits_a_right_fingerprint_and_empty_spare_payloads_are_accepted():
    subset = next(each for each in GOOD if each["metric"] == "subset")
    reports = [
        {**subset, "bits": subset["bits"][:1] + bytes([subset["bits"][1] | 0xFC])},
        report("bit_flip", bits=b"\1\xff", fingerprint=CONFIG.metrics["bit_flip"].fingerprint),
        report("exponential", category=9, bits=b"", values=[]),
    ]
    assert tally(reports) == (plain_sums(CONFIG, reports), [])


def test_an_allow_list_keeps_other_segments_out():
    config = parse_config(
        '[metrics.m]\nmechanism="exponential"\nepsilon=1\ncategories=["a","b"]\nsegments=["eu"]'
    )
    reports = [report("m", category=0, segment=name) for name in ("us", "eu", "")]
    sums, lines = tally(reports, config)
    assert sums == plain_sums(config, reports[1:2])
    assert [(line["reason"], line["segment"]) for line in lines] == [
        ("unknown_segment", "us"),
        ("unknown_segment", ""),
    ]


def test_a_report_is_late_once_its_own_pane_has_closed():
    times = [START + MINUTE - 1, START + MINUTE]
    reports = [report("exponential", category=0, event_time=time) for time in times]
    reports += [report("bit_flip", bits=b"\0\0", event_time=time) for time in times]
    assert (CONFIG.pane("exponential"), CONFIG.pane("bit_flip")) == (MINUTE, 2 * MINUTE)
    batch = validate(received(reports), CONFIG, LATEST)
    batch.drop_late(CONFIG, START + MINUTE)
    assert [(line["reason"], line["offset"]) for line in batch.rejections.lines()] == [("late", 0)]
    assert sum(map(len, batch.accepted)) == 3
