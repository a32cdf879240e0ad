import numpy as np
import pytest
from numpy.testing import assert_array_equal

from hybrid_ssm.errors import InputError
from hybrid_ssm.formats.tables.roles import Chosen
from hybrid_ssm.formats.tables.series import read_run

pytestmark = pytest.mark.filterwarnings("ignore:.*(mean missing|skip frames)")

N = 60
RANDOM = np.random.default_rng(0)
NOISE, ROWS = RANDOM.normal(20, 2, N).round(2), np.arange(N)
LEVEL, ANGLE = RANDOM.integers(100, 5000, N), RANDOM.integers(0, 360, N)


@pytest.fixture
def read(tmp_path):
    def run(columns, missing=None, **chosen):
        rows = [columns, *zip(*columns.values(), strict=True)]
        (tmp_path / "a.csv").write_text("".join(";".join(map(str, row)) + "\n" for row in rows))
        return read_run(tmp_path / "a.csv", Chosen(**chosen), missing)

    return run


def marked(column, mark, every=20):
    return np.where(ROWS % every == 5, mark, column)


@pytest.mark.parametrize(
    ("column", "mark"),
    [
        (LEVEL, -9999),
        (LEVEL, -999),
        (ANGLE, -999),
        (ANGLE, 999),
        (NOISE, -99.9),
        (NOISE, 65535),
        (NOISE - 20, -3.697314e28),
        (0 * ROWS, -999),
    ],
)
def test_a_mark_is_missing(column, mark, read):
    with pytest.warns(UserWarning, match="is taken to mean missing"):
        features = read({"a": marked(column, mark)})["features"]
    assert_array_equal(features[:, 0], marked(column, np.nan))


@pytest.mark.parametrize(
    "column",
    [65535 * (ANGLE > 180), marked(0 * ROWS, 65535), marked(LEVEL, 999, N), 1e30 * (1 + ANGLE)],
)
def test_a_measurement_that_looks_like_a_mark_stays(column, read):
    features = read({"a": column, "b": marked(NOISE, -9999)})["features"]
    assert_array_equal(features.T, [column, marked(NOISE, np.nan)])


def test_a_mark_holds_for_the_whole_file_but_not_for_its_clock(read):
    columns = {"frame": ROWS + 9990, "a": marked(NOISE, 9999), "b": marked(1.5 * LEVEL, 9999)}
    assert_array_equal(np.isnan(read(columns)["features"]).T, [ROWS % 20 == 5] * 2)


@pytest.mark.parametrize(
    "columns",
    [
        {"a": marked(ANGLE, 999), "b": marked(LEVEL, 999, N)},
        {"a": marked(LEVEL / 7, 999)},
        {"a": marked(LEVEL + 0.5, 999, 6)},
    ],
)
def test_a_doubtful_mark_is_the_users_to_decide(columns, read):
    with pytest.raises(InputError, match=r"999 in 'a'.* data\.missing"):
        read(columns)
    assert_array_equal(read(columns, [])["features"][:, 0], columns["a"])
    assert_array_equal(np.isnan(read(columns, [999])["features"][:, 0]), columns["a"] == 999)


@pytest.mark.parametrize(
    ("columns", "roles"),
    [
        ({"time": ROWS, "T": NOISE}, "time channel"),
        ({"time": ROWS, "T (°C)": 20 + ROWS / 10}, "time channel"),
        ({"t": ROWS, "T": NOISE}, "time channel"),
        ({"T": NOISE}, "channel"),
        ({"T (°C)": (ROWS**1.5).round(2), "state_1 (m)": NOISE}, "channel state"),
        ({"T": ROWS / 10}, "time"),
        ({"state of charge": NOISE, "state_of_health": NOISE}, "channel channel"),
        ({"state_1": NOISE, "State 2": NOISE, "regime": ROWS // 30}, "state state regime"),
        ({"seconds": ROWS / 2}, "time"),
        ({"index": ROWS, "Elapsed Time [ms]": 20 * ROWS}, "time time"),
        ({"index": NOISE, "reaction time": NOISE, "seconds": NOISE}, "channel channel channel"),
        ({"time_s": ROWS, "step": ROWS // 30}, "time channel"),
        ({"year": 1990 + ROWS // 12, "month": 1 + ROWS % 12}, "time time"),
    ],
)
def test_each_column_is_what_a_person_would_say(columns, roles, read):
    run = read(columns | {"p": NOISE})
    assert run["roles"][:, 1].tolist() == [*roles.split(), "channel"]
    assert run["features"].shape == (N, 1 + roles.count("channel"))


@pytest.mark.parametrize(
    ("name", "column", "setting", "role"),
    [("Messung", ROWS, "time", "time"), ("state", NOISE, "states", "state")],
)
def test_a_doubtful_role_is_the_users_to_decide(name, column, setting, role, read):
    columns = {name: column, "p": NOISE}
    with pytest.raises(InputError, match=rf"'{name}'.* data\.{setting}"):
        read(columns)
    assert read(columns, **{setting: name})["roles"][0, 1] == role
    assert read(columns, **{setting: []})["roles"][0, 1] == "channel"
    with pytest.raises(InputError, match=f"did you mean '{name}'"):
        read(columns, **{setting: name[:-1]})


DAYS = np.datetime64("2024-01-22") + ROWS
WORKING = np.is_busday(DAYS)


@pytest.mark.parametrize(
    "form",
    ["%Y-%m-%d", "%Y/%m/%d 12:00", "%d/%m/%Y ", "%m/%d/%Y", "%d.%m.%y", "%d %b %Y", "%Y%m%d", "%j"],
)
def test_skipped_days_are_missing_frames(form, read):
    dates = [day.strftime(form) for day in DAYS[WORKING].tolist()]
    columns = {"index": ROWS[: len(dates)], "date": dates, "a": NOISE[WORKING]}
    with pytest.warns(UserWarning, match="skip frames"):
        features = read(columns)["features"]
    assert_array_equal(features[:, 0], np.where(WORKING, NOISE, np.nan))
    assert_array_equal(read(columns, time=[])["features"][:, 0], NOISE[WORKING])


MONTHS = (np.datetime64("2020-01") + ROWS).tolist()
MINUTES = (np.datetime64("2024-01-01T23:30") + ROWS).tolist()


@pytest.mark.parametrize(
    "clocks",
    [
        {"t": (ROWS / 30).round(3)},
        {"time": ROWS + RANDOM.uniform(-0.1, 0.1, N)},
        {"month": [f"{month:%Y-%m}" for month in MONTHS]},
        {"month": [f"{month:%d/%m/%Y}" for month in MONTHS]},
        {"month": [f"{month:%m/%d/%Y}" for month in MONTHS]},
        {"year": [m.year for m in MONTHS], "month": [m.month for m in MONTHS]},
        {"clock": [f"{minute:%H:%M}" for minute in MINUTES]},
        {"day": [f"{m:%d.%m.%Y}" for m in MINUTES], "at": [f"{m:%H:%M:%S}" for m in MINUTES]},
    ],
)
def test_any_clock_may_skip_and_the_regime_lasts(clocks, read):
    kept = ~np.isin(ROWS, [9, 30, 31, 32])
    columns = clocks | {"a": NOISE, "regime": ROWS // 30}
    run = read({name: np.array(column)[kept] for name, column in columns.items()})
    assert_array_equal(run["features"][:, 0], np.where(kept, NOISE, np.nan))
    assert_array_equal(run["regimes"], ROWS >= 33)


def test_the_newest_date_may_come_first(read):
    run = read({"index": ROWS, "date": DAYS[::-1], "a": NOISE[::-1]})
    assert_array_equal(run["features"][:, 0], NOISE)


@pytest.mark.parametrize(
    ("times", "message"),
    [
        ([0, 1, 2, 2.2, 3], "line 5: the step of 'time' is uneven"),
        ([0, 1, 2, 4.5, 5.5], "line 5: the step of 'time' is uneven"),
        ([0, 1, 2, 3, 1e12], "line 6: the step of 'time' is uneven"),
        ([957, 958, 959, 1000, 1001], "line 5: the step of 'time' is uneven"),
        ([4, 3, 2, 1, 0], "repeat, or are out of order"),
        (DAYS[[0, 1, 1, 2, 3]], "repeat, or are out of order"),
        ([*DAYS[:4], "soon"], "'soon' among its dates"),
    ],
)
def test_times_that_fit_no_frames_are_refused(times, message, read):
    with pytest.raises(InputError, match=message):
        read({"time": times, "a": NOISE[:5]})
