"""Tables in the layouts of public archives and instruments, and long ones."""

import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr

import bayesda as bd
from bayesda.observations import _rows

NDBC = """#YY  MM DD hh mm WDIR WSPD  WVHT   PRES  ATMP
#yr  mo dy hr mn degT m/s      m    hPa  degC
2021 03 01 00 00   99  5.1 99.00  999.0 999.0
2021 03 01 00 10  999 99.0  1.20 9999.0  11.5
"""
RDB = """# U.S. Geological Survey
agency_cd\tsite_no\tdatetime\ttz_cd\t1_00060\t1_00060_cd
5s\t15s\t20d\t6s\t14n\t10s
USGS\t09380000\t2022-11-06 01:00\tMDT\t1\t
USGS\t09380000\t2022-11-06 01:30\tMDT\t2\tA
USGS\t09380000\t2022-11-06 01:00\tMST\t3\tA
"""
SAVINGS = [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r")]


def minutes(found):
    times = found["time"].values - found["time"].values[0]
    return list(times / np.timedelta64(1, "m") if times.dtype.kind == "m" else np.round(60 * times, 6))


@pytest.fixture(params=SAVINGS)
def saved(request, read):
    encoding, end = request.param
    return lambda text, **options: read(text.replace("\n", end).encode(encoding), **options)


def test_ndbc_fill_values_go_by_column(saved):
    found = saved(NDBC)
    assert minutes(found) == [0, 10] and found["WSPD"].attrs["units"] == "m/s"
    expected = [[99, np.nan], [5.1, np.nan], [np.nan, 1.2], [999, np.nan], [np.nan, 11.5]]
    np.testing.assert_equal(found.to_dataarray().values, expected)


def test_usgs_zones_keep_the_order_when_clocks_go_back(saved):
    found = saved(RDB)
    assert found["time"][0] == np.datetime64("2022-11-06T07:00") and minutes(found) == [0, 30, 60]
    assert list(found["1_00060"]) == [1, 2, 3] and found["site_no"][0] == "09380000"


@pytest.mark.parametrize("separator", ",;\t")
@pytest.mark.parametrize(
    "times", ["23:40:00 23:55:00 24:10:00", "23:40:00 23:55:00 1.00:10:00", "23:40:00 23:55:00 00:10:00"]
)
def test_clocks_run_past_midnight(saved, times, separator):
    rows = [f"{time}{separator}{value}" for value, time in enumerate(times.split())]
    found = saved("\n".join([f"Time{separator}A1", *rows]))
    assert list(found["A1"]) == [0, 1, 2] and minutes(found) == [0, 15, 30]


def test_elapsed_times_in_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    for row in [("Time", "A1"), *((datetime.timedelta(hours=h), h) for h in (0, 12.5, 25, 50))]:
        book.active.append(row)
    book.save(tmp_path / "plate.xlsx")
    found = bd.read_observations(tmp_path / "plate.xlsx")
    np.testing.assert_allclose(found["time"], found["A1"])


@pytest.mark.parametrize(
    "text",
    [
        "time,count,remark\n0,,start\n1,4,\n2,5,\n",
        "# time count remark\n0 NA start\n1 4 x\n2 5 x\n",
        "time,count,remark\ns,cells,text\n0,,start\n1,4,\n2,5,\n",
        "time count tube#\n0 NA a\n1 4 b\n2 5 c\n",
        "#,time,count\n1,0,\n2,1,4\n3,2,5\n",
    ],
)
def test_the_header_is_never_a_row_of_data_or_of_units(saved, text):
    found = saved(text)
    assert list(found["time"]) == [0, 1, 2]
    np.testing.assert_equal(found["count"].values, [np.nan, 4, 5])


@pytest.mark.parametrize("times", ["1990,1991,1992,1993", "2020-01-22,2020-01-23,2020-01-24,2020-01-25", "0,0.5,1,2"])
def test_time_runs_across(saved, times):
    found = saved(f"region,{times}\nnorth,1,2,3,4\nsouth,5,6,,8\n")
    np.testing.assert_equal(found[["north", "south"]].to_dataarray().values, [[1, 2, 3, 4], [5, 6, np.nan, 8]])


def test_a_time_that_repeats_beside_one_that_does_not_is_a_doubt(read):
    text = "".join(f"{2000 + k // 12} {k % 12 + 1} {2000 + k / 12:.3f} {300 + k % 5}\n" for k in range(30))
    with pytest.raises(bd.InputError, match="repeats.*time="):
        read(text)


def test_no_message_is_longer_than_a_screen(read):
    text = ",".join(f"column number {k}" for k in range(500)) + "\n" + ",".join(["1"] * 500)
    with pytest.raises(bd.InputError) as caught:
        read(text, time="absent")
    assert len(str(caught.value)) < 1000


def long_table(count=3000):
    rng = np.random.default_rng(0)
    times = pd.date_range("2020-01-01", periods=count, freq="37min")
    level = np.where(rng.random(count) < 0.1, np.nan, rng.normal(size=count))
    return pd.DataFrame({"time": times, "level": level, "site": rng.choice(["a", "b"], count)})


LAYOUTS = [
    {},
    {"sep": ";", "decimal": ","},
    {"sep": "\t"},
    {"sep": " ", "na_rep": "NA", "date_format": "%Y-%m-%dT%H:%M"},
]


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_long_table_is_read_as_a_short_one_is(read, monkeypatch, layout):
    frame = long_table()
    lines = frame.to_csv(index=False, **layout).splitlines()
    lines[1000:1000] = ["# the gauge was cleaned", ""]
    taken, take_bulk = [], _rows.take_bulk
    monkeypatch.setattr(_rows, "take_bulk", lambda *arguments: taken.append(take_bulk(*arguments)) or taken[-1])
    found = read("\n".join(lines))
    assert taken[0].lines.size > 2000
    for name in frame:
        np.testing.assert_array_equal(found[name], frame[name])
    monkeypatch.setattr(_rows, "_FEWEST_FOR_BULK", 10**9)
    xr.testing.assert_identical(read("\n".join(lines)), found)


@pytest.mark.parametrize("row", ["2020-02-01 00:00:00,oops,a", "2020-02-01 00:00:00,1,a,2", "2020-02-31 00:00:00,1,a"])
def test_an_error_deep_in_a_long_table_names_its_line(read, row):
    lines = long_table().to_csv(index=False).splitlines()
    lines[1499] = row
    with pytest.raises(bd.InputError, match="line 1500"):
        read("\n".join(lines))


@pytest.mark.parametrize("indexed", [False, True])
def test_parquet(tmp_path, indexed):
    frame = long_table(50)
    zoned = frame.assign(time=frame["time"].dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo"))
    (zoned.set_index("time").rename_axis(None) if indexed else zoned).to_parquet(tmp_path / "table.parquet")
    found = bd.read_observations(tmp_path / "table.parquet")
    for name in frame:
        np.testing.assert_array_equal(found[name], frame[name])


def test_a_fault_in_a_sparse_first_row_does_not_make_it_the_header(tmp_path):
    path = tmp_path / "samples.csv"
    rows = ["A,2020-01-15,about 4,,,,", *(f"A,2020-0{month}-15,3.8,31.0,9.1,0.5,7" for month in (2, 3, 4))]
    path.write_text("\n".join(["site,sample_date,temp,sal,o2,chl,no3", *rows]))
    with pytest.raises(bd.InputError, match="line 2: 'about 4' in column 'temp'"):
        bd.read_observations(path)


def test_labels_may_follow_the_times_of_a_wide_table(tmp_path):
    path = tmp_path / "counts.csv"
    path.write_text("lake,1990,1991,1992,remarks\nNorth,1,2,3,checked\nSouth,4,5,6,\n")
    obs = bd.read_observations(path)
    assert obs["time"].values.tolist() == [1990, 1991, 1992] and obs["South"].values.tolist() == [4, 5, 6]
    assert obs["North"].attrs["remarks"] == "checked"


def test_values_that_look_like_years_under_their_own_names_are_data(tmp_path):
    path = tmp_path / "counts.csv"
    path.write_text("plot,oak,ash,elm,remarks\nA,1900,1950,2010,wet\nB,1700,1650,1810,dry\nC,1,2,3,dry\n")
    with pytest.raises(bd.InputError, match=r"\['oak', 'ash', 'elm'\] have no name that says which is the time"):
        bd.read_observations(path)
