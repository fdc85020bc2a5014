import json

import pytest

from ldpstream.config import Monitor, Reference, Stream, load_config, parse_config
from ldpstream.errors import UsageError
from ldpstream.mechanisms import BitFlip, Gaussian

HOUR, DAY = 3_600_000, 86_400_000

METRICS = """\
[metrics.checkout]
mechanism = "bit_flip"
epsilon = 2.0
categories = ["ok", "slow", "très lent"]
segments = ["eu", ""]

[metrics.plans]
mechanism = "gaussian"
rho = 0.5
rows = ["free", "paid"]
columns = [200, 500]
"""
MONITORS = """\
[monitors.mix]
metric = "checkout"
test = "gof"
expected = { slow = 0.25, ok = 0.75, "très lent" = 0 }
window = "1h"
every = "10m"
alpha = 0.01

[monitors.drift]
metric = "checkout"
test = "drift"
baseline = "previous"
window = "2h"
tolerance = 0.02
false_alarm_every = "30d"
"""
FILE = METRICS + MONITORS


def monitor(lines):
    text = f'{METRICS}[monitors.m]\nmetric = "plans"\nwindow = "1h"\n{lines}'
    return parse_config(text).monitors["m"]


def test_every_key_arrives():
    config = parse_config(FILE + '[stream]\nlateness = "0s"\nidle_after = "1h"')
    assert config.metrics == {
        "checkout": BitFlip(2.0, ["ok", "slow", "très lent"]),
        "plans": Gaussian(0.5, rows=["free", "paid"], columns=["200", "500"]),
    }
    assert config.monitors == {
        "mix": Monitor("mix", "checkout", "gof", HOUR, 600_000, 0.01, (0.75, 0.25, 0.0)),
        "drift": Monitor(
            *("drift", "checkout", "drift", 2 * HOUR, 2 * HOUR),
            baseline=2 * HOUR,
            tolerance=0.02,
            false_alarm_every=30 * DAY,
        ),
    }
    assert config.segments == {"checkout": {"eu", ""}}
    assert config.stream == Stream(lateness=0, idle_after=HOUR)
    assert config.pane("checkout") == 600_000


def test_metrics_alone_are_enough():
    config = parse_config('[metrics.m]\nmechanism = "bit_flip"\nepsilon = 1\ncategories = 40')
    assert (config.metrics, config.monitors) == ({"m": BitFlip(1.0, 40)}, {})


@pytest.mark.parametrize(
    "expected",
    [
        "[0.125, 0.375, 0.0, 0.5]",
        "[[0.125, 0.375], [0, 0.5]]",
        "{ paid = [0, 0.5], free = [0.125, 0.375] }",
        "{ PAID = { 500 = 0.5, 200 = 0 }, free = { 200 = 0.125, 500 = 0.375 } }",
        '{ "paid / 500" = 0.5, "paid / 200" = 0, "free / 200" = 0.125, "free / 500" = 0.375 }',
    ],
)
def test_forms_of_a_table_of_shares(expected):
    assert monitor(f'test = "gof"\nexpected = {expected}').expected == (0.125, 0.375, 0, 0.5)


def test_uniform_shares():
    assert monitor('test = "gof"\nexpected = " Uniform"').expected == (0.25,) * 4


@pytest.mark.parametrize(
    "start",
    ["1970-01-02", '"1970-01-02"', "1970-01-02T00:00:00", "1970-01-02T01:00:00+01:00"],
)
def test_a_stored_period(start):
    period = f'{{ statistics = "gs://b/run", start = {start}, end = 1970-01-03 }}'
    baseline = monitor(f'test = "drift"\nbaseline = {period}').baseline
    assert baseline == Reference("gs://b/run", DAY, 2 * DAY)


def test_a_lag():
    assert monitor('test = "drift"\nbaseline = "7d"').baseline == 7 * DAY


def test_a_relative_path_starts_at_the_monitor_file(tmp_path):
    path = tmp_path / "conf" / "m.toml"
    path.parent.mkdir()
    period = '{ statistics = "../old", start = 2026-01-01, end = 2026-01-02 }'
    path.write_text(FILE.replace('"previous"', period), "utf-8")
    assert load_config(path).monitors["drift"].baseline.statistics == str(tmp_path / "old")


@pytest.mark.parametrize(
    "saved",
    [
        *(FILE.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        FILE.replace("\n", "\r\n").encode("utf-16"),
        FILE.replace("\n", "\r"),
        "# café\n".encode("cp1252") + FILE.encode(),
        FILE.replace("è", "e\u0300"),
        FILE.replace('"bit_flip"', '" Bit_Flip"').replace('"gof"', '"GOF "'),
        FILE.replace('"previous"', '"Previous"').replace('"1h"', '" 1H"'),
        FILE.replace("epsilon", "Epsilon").replace('"slow"', '"slow "'),
        FILE.replace('metric = "checkout"', 'metric = "Checkout"'),
    ],
    ids=range(12),
)
def test_files_as_people_save_them(saved):
    assert parse_config(saved) == parse_config(FILE)


def test_the_description_ignores_what_cannot_change_a_result():
    description = parse_config(FILE).describe()
    assert json.loads(json.dumps(description)) == description
    other = "# note\n" + MONITORS + METRICS.replace('"eu", ""', '"", "eu"')
    same = parse_config(other + '[stream]\nlateness = "1h"').describe()
    assert json.dumps(same) == json.dumps(description)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("2.0", "2.1"),
        ('"ok", "slow"', '"slow", "ok"'),
        ('"eu"', '"us"'),
        ("0.01", "0.02"),
        ('"10m"', '"20m"'),
        ('"previous"', '"4h"'),
        ('"30d"', '"31d"'),
        ("slow = 0.25, ok = 0.75", "slow = 0.5, ok = 0.5"),
        ("monitors.mix", "monitors.mixed"),
    ],
)
def test_the_description_sees_every_other_change(old, new):
    assert parse_config(FILE.replace(old, new)).describe() != parse_config(FILE).describe()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("epsilon", "epsilom", "metrics.checkout.epsilom: unknown key: did you mean 'epsilon'"),
        ("monitors.mix", "monitor.mix", "monitor: unknown key: did you mean 'monitors'"),
        ("monitors.mix", "monitors", r"monitors: each one needs a name"),
        ("monitors.mix", 'monitors." "', "a name cannot be empty"),
        ("monitors.mix", "monitors." + "x" * 2000, "longer than 1024 bytes"),
        ("monitors.mix", 'monitors."drift "', "'drift' is given twice"),
        ("2.0", "nan", "checkout.epsilon: must be a finite number"),
        ("2.0", "9" * 400, "checkout.epsilon: must be a finite number"),
        ("2.0", "0", "checkout.epsilon: must be from"),
        ("2.0", "true", "checkout.epsilon: must be a number"),
        ("2.0", '"2.0"', "checkout.epsilon: .* remove the quotes"),
        ("epsilon = 2.0", "", "checkout.epsilon: is missing"),
        ("epsilon = 2.0", "epsilon = 2.0\nEPSILON = 3", "EPSILON: is given twice"),
        ("epsilon", "rho", "checkout.rho: the bit_flip mechanism takes epsilon"),
        ("rho", "epsilon", "plans.epsilon: the gaussian mechanism takes rho"),
        ('"bit_flip"', '"bitflip"', "checkout.mechanism: .* did you mean 'bit_flip'"),
        ('"slow",', '"ok ",', "checkout.categories: 'ok' is listed twice"),
        ('"slow",', "1.5,", "checkout.categories: 1.5 is not a label"),
        ('["free", "paid"]', '["free"]', "plans.rows: needs from 2"),
        ('["free", "paid"]', '"free, paid"', "plans.rows: must be a list"),
        ('["free", "paid"]', "1000000", "plans: rows times columns"),
        ("rows", "categories", "plans.categories: a table's categories"),
        ("columns = [200, 500]", "", "plans.columns: is missing"),
        ('["eu", ""]', "[]", "checkout.segments: is empty"),
        ('["eu", ""]', str([*range(10_001)]), "checkout.segments: .* at most 10,000"),
        ('metric = "checkout"', 'metric = "chekout"', "mix.metric: .* did you mean 'checkout'"),
        ("0.75", "0.7", "mix.expected: .* sum to 0.95"),
        ("0.25, ok = 0.75", "25, ok = 75", "mix.expected: .* not percentages"),
        ("0.25, ok = 0.75", "-0.25, ok = 1.25", "mix.expected: .* from 0 to 1"),
        ("slow = 0.25", "slo = 0.25", "mix.expected: .* did you mean 'slow'"),
        (', "très lent" = 0', "", "mix.expected: 'très lent' has no share"),
        ("expected = {", "expected = [0.5, 0.5] # {", "mix.expected: has 2 entries for 3"),
        ("expected = {", "# {", "mix.expected: is missing"),
        ('"gof"\nexpected', '"independence"\n#', "mix.test: independence needs a table"),
        ('"gof"', '"drift"', "mix.expected: applies only to"),
        ('test = "drift"', 'test = "gof"', "drift.baseline: applies only to"),
        ('"drift"\nbaseline', '"independence"\n#', "drift.tolerance: applies only to"),
        ("0.01", "5", "mix.alpha: must be between 0 and 1"),
        ("0.02", "-0.1", "drift.tolerance: must be a share"),
        ('"1h"', "3600", "mix.window: must be a duration"),
        ('"1h"', '"hourly"', "mix.window: 'hourly' is not a duration"),
        ('"1h"', '"0h"', "mix.window: must be longer than zero"),
        ('"1h"', '"99999999999d"', "mix.window: must be at most"),
        ('"10m"', '"2h"', "mix.every: is longer than the window"),
        ('"10m"', '"500ms"', "window: .* 500ms, which is under the limit"),
        ('"2h"', '"2d1s"', "drift.window: .* 172,801 panes"),
        ('"previous"', '"1h"', "drift.baseline: .* overlap"),
        ('"previous"', '"last"', 'drift.baseline: must be "previous"'),
        ('"previous"', '{ statistics = "a", start = 2026-01-02 }', "baseline.end: is missing"),
        ('"previous"', '{statistics="a", start=2026-01-02, end=2026-01-02}', "must be after"),
        ('"previous"', '{statistics="a", start="1/2/26", end=2026-01-02}', "start: .* not a time"),
        ('"30d"', '"2h"', "drift.false_alarm_every: would allow a false alarm in every window"),
        ('"bit_flip"', "\u201cbit_flip\u201d", "line 2: .* curly quotes"),
        ('"bit_flip"', "bit_flip", "line 2: .* in quotes"),
        ("2.0", "2,0", "line 3: .* with a point"),
        ("epsilon = ", "epsilon =\u00a0", "line 3: .* invisible"),
        ('"previous"', r'{ statistics = "C:\Users\old" }', "single quotes"),
        ("monitors.drift", "monitors.mix", "given twice"),
        ("2.0", "[" * 5000, "too deeply nested"),
    ],
    ids=lambda text: text[:20],
)
def test_a_mistake_names_the_file_the_key_and_the_fix(tmp_path, old, new, message):
    assert old in FILE
    path = tmp_path / "m.toml"
    path.write_text(FILE.replace(old, new), "utf-8")
    with pytest.raises(UsageError, match=f"m.toml: .*{message}"):
        load_config(path)


@pytest.mark.parametrize(
    ("raw", "message"),
    [
        (("# café\n" + FILE).encode("cp1252"), "line 5: .* legacy code page.* UTF-8"),
        (FILE.encode("utf-16")[:-1], "cut off"),
        (b"Obj\x01\x04\x00" + bytes(range(256)), "not a text file"),
        (b"", r"add a \[metrics.NAME\] table"),
    ],
    ids=["code page", "cut off", "binary", "empty"],
)
def test_unreadable_bytes(raw, message):
    with pytest.raises(UsageError, match=message):
        parse_config(raw)


def test_a_missing_file(tmp_path):
    with pytest.raises(UsageError, match=r"none\.toml: cannot read"):
        load_config(tmp_path / "none.toml")
