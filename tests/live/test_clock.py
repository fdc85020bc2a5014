import json

import numpy as np
import pytest

from ldpstream.config import parse_config
from ldpstream.live.clock import Clock
from tests.reports import MINUTE, START

CONFIG = parse_config("""
    [metrics.m]
    mechanism = "exponential"
    epsilon = 1
    categories = ["a", "b"]
    [monitors.fit]
    metric = "m"
    test = "gof"
    expected = "uniform"
    window = "3m"
    every = "1m"
    [metrics.quiet]
    mechanism = "exponential"
    epsilon = 1
    categories = ["a", "b"]
    [stream]
    lateness = "2m"
    idle_after = "1m"
""")
YEAR = 525_600  # minutes
NOW = START + 10 * YEAR * MINUTE
CAUGHT_UP = {"0": 0, "1": 0}


class Stream:
    """Times are in minutes after START, and the wall clock is ten years on unless it is set."""

    def __init__(self, now=NOW, state=None):
        self.clock, self.now = Clock(CONFIG, now, state), now

    def send(self, lane, *minutes, each=100, lagging=False):
        times = START + (np.repeat(minutes, each) * MINUTE).astype(np.int64)
        self.clock.observe(lane, "m", times, lagging, self.now)
        return self

    def wait(self, minutes):
        self.now += int(minutes * MINUTE)
        return self

    def watermark(self, backlog=None):
        self.clock.advance({"0": 0} if backlog is None else backlog, self.now)
        return (self.clock.watermark - START) / MINUTE if self.clock.watermark else None


def test_the_watermark_trails_the_slowest_lane_by_the_lateness():
    stream = Stream().send("0", 50).send("1", 10)
    assert stream.watermark(CAUGHT_UP) == 8
    assert stream.send("1", 70).watermark(CAUGHT_UP) == 48


def test_it_never_goes_back():
    stream = Stream().send("0", 50)
    assert stream.watermark() == 48
    assert stream.send("0", 48.5).send("1", 48.5).watermark(CAUGHT_UP) == 48


@pytest.mark.parametrize("behind", [1, None], ids=["lagging", "broker down"])
def test_a_lane_that_is_not_caught_up_holds_windows_however_long(behind):
    stream = Stream().send("0", 50).send("1", 10)
    assert stream.wait(600).watermark({"0": 0, "1": behind}) == 8


def test_a_lane_not_yet_heard_from_holds_windows_until_it_is_idle():
    stream = Stream().send("0", 50)
    assert stream.watermark(CAUGHT_UP) is None
    assert stream.wait(1).send("0", 51).watermark(CAUGHT_UP) == 49


def test_a_new_lane_holds_windows_where_they_were():
    stream = Stream().send("0", 50)
    assert stream.watermark() == 48
    assert stream.send("0", 60).watermark(CAUGHT_UP) == 48


def test_silence_closes_the_windows_with_reports_and_no_others():
    stream = Stream().send("0", 10.5, each=3)
    assert stream.wait(0.9).watermark() is None
    assert stream.wait(0.1).watermark() == 13
    assert stream.wait(600).watermark() == 13


def test_silence_in_live_traffic_closes_windows_as_the_wall_clock_passes_them():
    stream = Stream(now=START + 10 * MINUTE).send("0", 10)
    assert [stream.wait(1).watermark() for _ in range(6)] == [9, 10, 11, 12, 13, 13]


def test_a_trickle_of_live_reports_does_not_delay_the_watermark():
    stream = Stream(now=START)
    for half in range(1, 201):
        watermark = stream.wait(0.5).send("0", half / 2, each=1).watermark()
    assert watermark == 98


def test_clocks_that_run_ahead_cannot_take_it_past_the_wall_clock():
    assert Stream(now=START + 10 * MINUTE).send("0", 20, each=10_000).watermark() == 8


@pytest.mark.parametrize("wrong", [3 * YEAR, -3 * YEAR])
@pytest.mark.parametrize("count", [1, 50, 100_000])
def test_a_device_that_is_years_out_changes_nothing(wrong, count):
    stream = Stream().send("0", 10)
    assert stream.watermark() == 8
    assert stream.send("0", wrong, each=count).watermark() == 8
    assert stream.send("0", 20).send("0", wrong, each=count).watermark() == 18


def test_a_wrong_clock_that_comes_first_changes_nothing():
    stream = Stream().send("0", 3 * YEAR, each=5)
    assert stream.watermark() is None
    assert stream.send("0", 10).watermark() == 8
    assert stream.wait(1).watermark() == 13


def test_a_device_that_is_hours_ahead_is_outvoted():
    assert Stream().send("0", 10).send("0", 300, each=20).watermark() == 8
    backlog = [10] * 9 + [300]
    assert Stream().send("0", *backlog, lagging=True).watermark({"0": 5}) == 8


def test_traffic_is_picked_up_after_a_long_gap():
    stream = Stream().send("0", 10)
    assert stream.watermark() == 8
    assert stream.send("0", YEAR).watermark() == 8
    assert stream.wait(1).send("0", YEAR + 1).watermark() == 8
    assert stream.send("0", YEAR + 2).watermark() == YEAR


def test_silence_closes_old_traffic_on_both_sides_of_gaps():
    stream = Stream().send("0", 10, each=500).send("0", YEAR, 2 * YEAR).send("0", 5 * YEAR, each=1)
    assert stream.wait(1).watermark() == 2 * YEAR + 3


def test_a_restart_remembers_how_far_each_lane_had_come():
    first = Stream().send("0", 10).send("1", 30)
    assert first.watermark(CAUGHT_UP) == 8
    second = Stream(NOW + 600 * MINUTE, json.loads(json.dumps(first.clock.state())))
    assert second.watermark(CAUGHT_UP) == 8
    assert second.send("0", 20).watermark(CAUGHT_UP) == 18
    assert second.wait(1).watermark(CAUGHT_UP) == 33


def test_an_outage_of_live_traffic_does_not_close_the_empty_windows_within_a_long_one():
    stream = Stream(now=START + 10 * MINUTE).send("0", 10)
    stream.clock.observe("0", "quiet", np.array([stream.now]), False, stream.now)
    assert stream.wait(30).watermark() == 13
    assert stream.wait(22).watermark() == 60


def test_one_report_with_todays_date_does_not_end_a_replay():
    stream = Stream().send("0", 10).send("0", 10 * YEAR, each=1)
    assert stream.wait(5).watermark() == 13


def test_a_lasting_flow_takes_over_from_a_wrong_clock_that_led_at_the_start():
    stream = Stream().send("0", -YEAR)
    assert stream.watermark() == -YEAR - 2
    for minute in range(5):
        stream.send("0", minute, each=2000).send("0", -YEAR, each=1).watermark()
        stream.wait(0.5)
    assert stream.watermark() == 2


def test_one_burst_never_takes_over_from_traffic_that_goes_on():
    stream = Stream().send("0", 10)
    stream.watermark()
    stream.send("0", YEAR, each=100_000)
    for minute in range(11, 30):
        assert stream.wait(0.5).send("0", minute).watermark() == minute - 2


def test_a_lane_that_is_far_behind_is_named():
    stream = Stream().send("0", 50).send("1", 10)
    stream.watermark(CAUGHT_UP)
    assert stream.clock.held_by == "1"
    stream.send("1", 49).watermark(CAUGHT_UP)
    assert stream.clock.held_by is None
