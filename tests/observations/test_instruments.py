"""Sea-Bird, ODV, DART and NDBC text files, each written here from known values."""

import datetime

import numpy as np
import pytest
import xarray as xr

import bayesda as bd

NAN = np.nan


def dates(*texts):
    return np.array(texts, "M8[us]")


def cnv(columns, start="Dec 31 2020 23:59:58 [NMEA time, header]", extra="", bad="-9.990e-29", binary=False):
    names = "".join(f"# name {k} = {name}\n" for k, name in enumerate(columns))
    rows = np.column_stack(list(columns.values()))
    header = (
        "* Sea-Bird SBE 9 Data File:\n* NMEA Latitude = 10 30.00 S\n* NMEA Longitude = 063 15.00 W\n"
        f"# nquan = {len(columns)}\n# nvalues = {len(rows)}\n{names}{extra}# start_time = {start}\n"
        f"# bad_flag = {bad}\n# file_type = {'binary' if binary else 'ascii'}\n*END*\n"
    )
    if binary:
        return header.encode() + np.nan_to_num(rows, nan=float(bad)).astype("<f4").tobytes()
    lines = ("".join(bad.rjust(11) if np.isnan(v) else f"{v:11.11g}" for v in row) for row in rows)
    return (header + "\n".join(lines) + "\n").replace("\n", "\r\n").encode("cp1252")


SINCE_2000 = (datetime.datetime(2020, 12, 31, 18) - datetime.datetime(2000, 1, 1)).total_seconds()


@pytest.mark.parametrize(
    ("clock", "extra"),
    [
        ({"timeS: Time, Elapsed [seconds]": [0, 21600, 43200]}, ""),
        ({"timeH: Time, Elapsed [hours]": [0, 6, 12]}, ""),
        ({"timeJ: Julian Days": [366.75, 367, 367.25]}, ""),
        ({"timeJV2: Time, Instrument [julian days]": [366.75, 1, 1.25]}, ""),
        ({"timeK: Time, Instrument [seconds]": SINCE_2000 + np.array([0, 21600, 43200])}, ""),
        ({"scan: Scan Count": [1, 3, 5]}, "# interval = seconds: 10800\n"),
        ({}, "# interval = seconds: 21600\n"),
    ],
)
def test_every_seabird_clock_gives_the_same_dates(read, clock, extra):
    found = read(cnv(clock | {"t090C: Temperature [ITS-90, deg C]": [1, 2, 3]}, "Dec 31 2020 18:00:00", extra))
    np.testing.assert_array_equal(found["time"], dates("2020-12-31T18", "2021-01-01T00", "2021-01-01T06"))
    assert found["t090C"].attrs["units"] == "deg C"


@pytest.mark.parametrize("options", [{}, {"bad": "-77.5"}, {"binary": True}])
def test_seabird_bad_values_and_bad_scans_are_missing(read, options):
    columns = {
        "prDM: Pressure [db]": [2, 4, 6],
        "c0uS/cm: Conductivity": [-1234.56789, NAN, 3],  # the first fills its field
        "sigma-é00: Density": [25, 26, 27],
        "flag:  0.000e+00": [0, 0, NAN],
    }
    content = cnv(columns, extra="# interval = decibars: 2\n", **options)
    found = read(content)
    np.testing.assert_allclose(found["c0uS/cm"], [-1234.56789, NAN, NAN], rtol=1e-6)
    np.testing.assert_array_equal([found["prDM"], found["flag"]], [[2, 4, 6], [0, 0, 1]])
    assert (found["latitude"] == -10.5).all() and (found["longitude"] == -63.25).all()
    np.testing.assert_array_equal(read(content, missing=[])["sigma-é00"], [25, 26, 27])


def test_a_casts_levels_are_not_averaged(read):
    found = read(cnv({"depSM: Depth [salt water, m]": [5, 50], "t090C: T": [20, 10]}))
    water = xr.DataArray(np.ones((3, 3), bool), {"lat": [-12.0, -11, -10], "lon": [-64.0, -63, -62]})
    prepared = bd.prepare_observations(found, "t090C", water, sd=0.1)
    np.testing.assert_array_equal([prepared["depth"], prepared["value"]], [[5, 50], [20, 10]])


def test_a_seabird_file_cut_short_is_noticed(read):
    content = cnv({"timeS: t": [0, 1, 2], "t090C: T": [1, 2, 3]})
    with pytest.raises(bd.InputError, match="cut short"):
        read(content[:-13])
    with pytest.warns(bd.BayesdaWarning, match="header says 3"):
        read(content[:-24])


def test_seabird_bottles(read):
    def row(*cells):
        return "".join(cell.rjust(11) for cell in cells)

    lines = ["* Sea-Bird SBE 9 Data File:", "    Bottle        Date" + row("Sal00", "Sbeox0Mm/Kg", "PrDM")]
    lines += ["  Position        Time"]
    for number, clock, values in [(1, "23:50:00", ("35.1", "210.5", "500.2")), (2, "23:59:30", ("34", "220", "9"))]:
        lines += [f"      {number}    Mar 01 2021{row(*values)} (avg)", f"{clock:>22}{row('', '', '0.25')} (sdev)"]
    found = read("\n".join(lines))
    np.testing.assert_array_equal(found["time"], dates("2021-03-01T23:50", "2021-03-01T23:59:30"))
    assert list(found) == ["Bottle", "Sal00", "Sbeox0Mm/Kg", "PrDM", "PrDM_sdev"]
    np.testing.assert_array_equal(found.to_dataarray(), [[1, 2], [35.1, 34], [210.5, 220], [500.2, 9], [0.25, 0.25]])


@pytest.mark.parametrize(
    "line", ["# missing_value = -1", "/missing=-1", "# _FillValue: -1.0", "NODATA_value -1", "Missing values,-1"]
)
def test_any_header_may_state_its_mark(read, line):
    np.testing.assert_array_equal(read(f"{line}\ntime,x,y\n0,-1,1\n1,3,1\n2,4,1\n")["x"], [NAN, 3, 4])


def test_a_count_of_missing_values_is_no_mark(read):
    np.testing.assert_array_equal(read("# missing values: 3\ntime,x\n0,-9.990e-29\n1,3\n")["x"], [NAN, 3])


PLACE = "Longitude [degrees_east]|Latitude [degrees_north]"


@pytest.mark.parametrize("separator", "\t;")
@pytest.mark.parametrize(
    ("title", "first", "second"),
    [
        ("yyyy-mm-ddThh:mm:ss.sss", "2021-03-01T06:00:00.000", "2021-03-02T09:30"),
        ("mon/day/yr|hh:mm", "03/01/2021|06:00", "03/02/2021|09:30"),
        ("Year|Month|Day|Hour|Minute", "2021|3|1|6|0", "2021|3|2|9|30"),
    ],
)
@pytest.mark.parametrize(
    ("flag", "good", "bad"), [("QF", 0, 8), ("QV:SEADATANET", 1, 4), ("QV:WOCE:Temp [degC]", 2, 4)]
)
def test_odv_stations(read, separator, title, first, second, flag, good, bad):
    blank = "|" * (7 + title.count("|"))
    text = f"""//<MissingValueIndicators>-5 none</MissingValueIndicators>
Cruise|Station|Type|{title}|{PLACE}|Ship|Depth [m]:PRIMARYVAR:DOUBLE|Temp [degC]|{flag}|Sal|{flag.split(":T")[0]}
March 2021|007|C|{first}|120.5|10.5|Ada|5|27|{good}|-5|{good}
{blank}100|21|{bad}|34|{good}
// a remark
{blank}300|none
March 2021|8a|C|{second}|121.5|||5|26|{good}|35|{good}
{blank}250|13|{good}||{good}
"""
    found = read(text.replace("|", separator))
    np.testing.assert_array_equal(found["time"], dates(*["2021-03-01T06"] * 3, *["2021-03-02T09:30"] * 2))
    np.testing.assert_array_equal(found["Latitude"], [10.5, 10.5, 10.5, NAN, NAN])
    np.testing.assert_array_equal([found["Temp"], found["Sal"]], [[27, NAN, NAN, 26, 13], [NAN, 34, NAN, 35, NAN]])
    assert list(found["Station"]) == ["007"] * 3 + ["8a"] * 2 and list(found["Ship"]) == ["Ada"] * 3 + [""] * 2
    assert found["Temp_flag"][1] == bad and read(text.replace("|", separator), missing=[])["Temp"][1] == 21


@pytest.mark.parametrize(
    ("title", "times"),
    [
        ("time_ISO8601 [yyyy-mm-ddThh:mm:ss.sss]", ["2000-01-01T00:00:00.000", "2000-01-01T12:00:00.000"]),
        ("Chronological Julian Date [days]", ["2451545.0", "2451545.5"]),
    ],
)
def test_an_odv_series_has_its_own_times(read, title, times):
    text = f"Cruise|Station|yyyy-mm-dd hh:mm|{PLACE}|{title}|QV|Level|QV\n"
    text += f"A|1|2000-01-01 00:00|1|2|{times[0]}|0|1.5|0\n|||||{times[1]}|0|2.5|0\n"
    found = read(text.replace("|", "\t"))
    np.testing.assert_array_equal(found["time"], dates("2000-01-01T00", "2000-01-01T12"))
    np.testing.assert_array_equal(found["Level"], [1.5, 2.5])


def test_a_long_odv_file(read):
    rows = [f"A|{k}|2000-01-01|{k}|2|0|{k}\n" + "".join(f"|||||{z}|{k}\n" for z in range(1, 50)) for k in range(60)]
    found = read((f"Cruise|Station|yyyy-mm-dd|{PLACE}|Depth|x\n" + "".join(rows)).replace("|", "\t"))
    np.testing.assert_array_equal([found["Longitude"], found["x"]], [np.repeat(np.arange(60), 50)] * 2)


def obs_seq(records, copies=("observation",), first=1):
    header = f" obs_sequence\nobs_kind_definitions\n 2\n 5 FLOAT_SALINITY\n 36 DOPPLER\n num_copies: {len(copies)}"
    header += f" num_qc: 1\n num_obs: {len(records)} max_num_obs: 9\n" + "".join(f"{name}\n" for name in copies)
    body = "".join(f" OBS {k}\n" + record.replace("|", "\n") + "\n" for k, record in enumerate(records, 1))
    return f"{header}Data QC\n first: {first} last: 1\n{body}"


DAY = (datetime.date(2021, 3, 1) - datetime.date(1601, 1, 1)).days
SPHERE = [
    f"-888888.0|3.5D+01|0|2 -1 -1|obdef|loc3d|{1.5 * np.pi} {-np.pi / 6} 200.0 3|kind|5|3600 {DAY}|4.0E-002",
    f"7.5|8.25|1|-1 1 -1|obdef|loc3d|0 0 -888888.0|-2|kind|36|platform|loc3d|1 1 5 3|dir3d|0 1 0|12|0 {DAY}|9",
]


def test_dart_on_the_sphere(read):
    found = read(obs_seq(SPHERE, ["prior ensemble mean", "NCEP BUFR observation"], first=2))
    np.testing.assert_array_equal(found["time"], dates("2021-03-01T00", "2021-03-01T01"))
    names = ["value", "sd", "prior_ensemble_mean", "data_qc", "lon", "lat", "vertical"]
    expected = [[8.25, 35], [3, 0.2], [7.5, NAN], [1, 0], [0, -90], [0, -30], [NAN, 200]]
    np.testing.assert_allclose([found[name] for name in names], expected)
    assert list(found["type"]) == ["DOPPLER", "FLOAT_SALINITY"] and "dir3d" in found["metadata"].item(0)


def test_dart_on_a_line(read):
    found = read(obs_seq(["1.5|0|-1 -1 -1|obdef|loc1d|0.25|kind|-3|43200 2|4"]))
    assert [found[name].item() for name in ("value", "sd", "x", "time", "kind")] == [1.5, 2, 0.25, 2.5, -3]


def test_dart_files_that_cannot_be_read(read):
    text = obs_seq(SPHERE, ["truth", "observations"], first=2)
    for end in (text.index(" OBS 2"), text.index("dir3d"), -3, 60):
        with pytest.raises(bd.InputError, match="cut short"):
            read(text[:end])
    with pytest.raises(bd.InputError, match="binary DART.*obs_sequence_tool"):
        read(b"\x0c\0\0\0obs_sequence\x0c\0\0\0")


@pytest.mark.parametrize(
    ("names", "measured", "fills"),
    [
        ("DEP01 DIR01 SPD01", "99 99 99", "9999 999 999"),
        ("OTMP O2% TURB", "20 99.0 99", "99.00 999.0 9999"),
        ("SRAD1 SWRAD LWRAD", "999.0 99.0 99.0", "9999.0 9999.0 999.0"),
        (".0200 .0325 .0375", "99.00 99.00 0.5", "999.00 999.00 999.00"),
    ],
)
def test_ndbc_nines_go_by_the_kind_of_column(read, names, measured, fills):
    rows = [f"2020 01 01 0{hour} 00 {cells}" for hour, cells in enumerate([measured, fills, "30 80 80"])]
    found = read("\n".join([f"#YY  MM DD hh mm {names}", *rows]))
    assert list(found) == names.split()
    np.testing.assert_array_equal(found.to_dataarray().T, [np.array(measured.split(), float), [NAN] * 3, [30, 80, 80]])


def test_ndbc_rows_of_varying_length(read):
    head = (
        "#YY  MM DD hh mm DEP01 DIR01 SPD01 DEP02 DIR02 SPD02 DEP03 DIR03 SPD03\n#yr  mo dy hr mn" + " m degT cm/s" * 3
    )
    found = read(f"{head}\n2020 01 01 01 00 2 99 99\n2020 01 01 00 00 2 10 MM 4 20 30\n")
    np.testing.assert_array_equal(
        found.to_dataarray().T, [[2, 10, NAN, 4, 20, 30] + [NAN] * 3, [2, 99, 99] + [NAN] * 6]
    )
    assert found["SPD02"].attrs["units"] == "cm/s"
    head = "#YY  MM DD hh mm Sep_Freq  < spec_1 (freq_1) spec_2 (freq_2) ... >"
    found = read(f"{head}\n2020 01 01 00 00 9.999 0.5 (0.033) 999.0 (0.038)\n2020 01 01 01 00 0.1 1 (0.033) 2 (0.038)")
    np.testing.assert_array_equal([found["Sep_Freq"], found["0.033"], found["0.038"]], [[NAN, 0.1], [0.5, 1], [NAN, 2]])


def test_an_odv_title_that_belies_its_dates_settles_nothing(read):
    text = f"Cruise|Station|yyyy-mm-dd|{PLACE}|x|qv\nA|1|01/03/2021|1|2|5|8.0\n".replace("|", "\t")
    with pytest.raises(bd.InputError, match="dayfirst="):
        read(text)
    found = read(text, dayfirst=True)
    assert found["time"] == np.datetime64("2021-03-01") and found["x"].isnull().all()
