"""Several tables in one file, long tables with doses, wide tables, and quotation marks."""

import numpy as np
import openpyxl
import pytest

import bayesda as bd


def series(found, name):
    known = found[name].dropna("time")
    return dict(zip(known["time"].values.tolist(), known.values.tolist(), strict=True))


@pytest.fixture(params=["csv", "xlsx"])
def sheet(request, read, tmp_path):
    def call(text):
        if request.param == "csv":
            return read(text.replace("|", "\n"))
        book = openpyxl.Workbook()
        for line in text.split("|"):
            book.active.append([int(cell) if cell.isdigit() else cell or None for cell in line.split(",")])
        book.save(tmp_path / "book.xlsx")
        return bd.read_observations(tmp_path / "book.xlsx")

    return call


@pytest.mark.parametrize(
    "text",
    [
        "time,a,,at (h),b|0,1,,0,7|1,2,,5,8|2,3,,,",
        "time (h),a,,,Time (min),b|0,1,,,0,7|1,2,,,300,8|2,3",
        "time,a,time,b|0,1,0,7|1,2,5,8|2,3,,",
        "time,a,time.1,b|0,1,0,7|1,2,5,8|2,3,,",
        "time,a,at (h),b|0,1,0,7|1,2,5,8|2,3,,",
        "time_a,a,time_b,b|0,1,0,7|1,2,5,8|2,3,,",
        "Growth,,,Oxygen,|time,a,,,|0,1,,b,time|1,2,,7,0|2,3,,8,5",
        ",,,t,b|time,a,,0,7|0,1,,5,8|1,2,,,|2,3,,,",
        "time,a|0,1|1,2|2,3||time,b|0,7|5,8",
        "time,a|0,1|1,2|2,3|b,time|7,0|8,5",
        "Run,4||time,a|h,g|0,1|1,2|2,3||Oxygen|elapsed (min),b,c|0,7,1|300,8,1",
        "time,a,,time,c|0,1,,3,1|1,2,,4,1|2,3,,,||time,b|0,7|5,8",
        "well,0,1,2|a,1,2,3||well,0,5,9|b,7,8,NA",
    ],
)
def test_each_table_keeps_its_own_times(sheet, text):
    found = sheet(text)
    assert series(found, "a") == {0: 1, 1: 2, 2: 3} and series(found, "b") == {0: 7, 5: 8}


def test_tables_under_commented_headers(read):
    found = read("# time a\n0 1\n1 2\n\n# time b\n0 7\n# time out\n5 8\n")
    assert series(found, "a") == {0: 1, 1: 2} and series(found, "b") == {0: 7, 5: 8}


def test_a_second_table_deep_in_a_long_file(read):
    rows = "".join(f"{k},{k}\n" for k in range(1500))
    found = read(f"time,a\n{rows}\ntime,o2\n{rows}")
    np.testing.assert_array_equal([found["a"], found["o2"]], [np.arange(1500)] * 2)


@pytest.mark.parametrize(
    "text", ["North|time,x|0,1|1,2||South|time,x|0,7|1,8", "North,,,South|time,x,,time,x|0,1,,0,7|1,2,,1,8"]
)
def test_tables_of_one_variable_are_told_apart(sheet, text):
    found = sheet(text)
    assert list(found["x"]) == [1, 7, 2, 8] and list(found["table"]) == ["North", "South"] * 2


@pytest.mark.parametrize(
    "text",
    [
        "time,a,,depth,b|0,1,,0,7|1,2,,5,8|2,3,,,",
        "time,a,,name,size|0,1,,rate,7|1,2,,mass,8|2,3,,,",
        "time,a|0,1|1,2||depth,b|0,7|5,8",
        "time,a,,date,b|0,1,,2020-01-01,7|1,2,,2020-01-02,8",
    ],
)
def test_tables_with_no_common_time_are_refused(sheet, text):
    with pytest.raises(bd.InputError, match="second table|2 tables"):
        sheet(text)


@pytest.mark.parametrize(
    "text",
    [
        "time,a,,b|0,1,,7|1,2,,8|2,3,,5",
        "time,a,,b,c|0,1,,7,1|1,2,,8,1|2,3,,5,1",
        "time,,a,b|0,,1,7|1,,2,8|2,,3,5",
        "site,b,,time,a|N,7,,0,1|N,8,,1,2|N,5,,2,3",
        "time,a,,T,b|0,1,,20,7|1,2,,19,8|2,3,,21,5",
        "t,b,t1,t2|0,7,1,1|1,8,2,2|2,5,3,3",
    ],
)
def test_one_table_stays_one(sheet, text):
    assert series(sheet(text), "b") == {0: 7, 1: 8, 2: 5}


@pytest.mark.parametrize("text", ["time,a,,x,b|0,1,,0,7|1,2,,5,8", "time,a,,b,taken at|0,1,,8,5|1,2,,7,0"])
def test_columns_that_could_be_a_second_table_are_a_doubt(sheet, text):
    with pytest.warns(bd.BayesdaWarning, match="second table"):
        sheet(text)


@pytest.mark.parametrize("dose", ["100,0,.", "100,.,.", "100,.,0", "100,0,0"])
@pytest.mark.parametrize("none", ["0", "."])
def test_equal_doses_and_a_single_subject_are_kept(read, dose, none):
    text = f"ID,TIME,AMT,DVID,DV\n1,0,{dose}\n1,1,{none},1,8\n1,1,{none},2,3\n1,12,{dose}\n"
    found = read(text, variable="DVID", value="DV")
    assert series(found.where(found["AMT"] > 0), "AMT") == {0: 100, 12: 100} and list(found["ID"]) == [1, 1, 1]
    assert series(found, "1") == {1: 8} and series(found, "2") == {1: 3}


def test_what_describes_a_variable_becomes_its_attribute(read):
    found = read("time,variable,value,unit,limit\n0,a,1,mg,0.9\n0,b,2,ug,0.5\n")
    assert found.sizes["time"] == 1 and found["b"].attrs == {"units": "ug", "limit": 0.5}


@pytest.mark.parametrize("times", ["1990,1991,1992", "2020-01-22,2020-01-23,2020-01-24", "0,0.5,2"])
def test_labels_may_follow_the_times(read, times):
    found = read(f"{times},region\n1,2,3,north\n5,,8,south\n")
    np.testing.assert_array_equal([found["north"], found["south"]], [[1, 2, 3], [5, np.nan, 8]])


@pytest.mark.parametrize("separator", ",;\t ")
@pytest.mark.parametrize("count", [3, 2500])
def test_single_quotes(read, separator, count):
    rows = [["'time'", "'x'", "site", "'boat'"]]
    rows += [["'2021-03-01 06:00:00'", f"'{k}.5'", "d'Or", "'Ann''s, B'"] for k in range(count)]
    found = read("\n".join(map(separator.join, rows)))
    assert (found["time"] == np.datetime64("2021-03-01T06")).all()
    assert set(found["site"].values) == {"d'Or"} and set(found["boat"].values) == {"Ann's, B"}
    np.testing.assert_array_equal(found["x"], np.arange(count) + 0.5)


def test_a_second_time_under_another_name_is_used_or_warned_of(tmp_path):
    path, rows = tmp_path / "two.csv", "\n0,1,30,10\n1,2,90,20\n2,3,150,30\n"
    path.write_text("time (h),a,t2 (min),b" + rows)
    assert bd.read_observations(path)["b"].dropna("time")["time"].values.tolist() == [0.5, 1.5, 2.5]
    path.write_text("time,a,t,b" + rows)
    with pytest.warns(bd.BayesdaWarning, match="'t' was read as a variable"):
        assert bd.read_observations(path)["t"].values.tolist() == [30, 90, 150]


def test_a_second_wide_table_under_another_label_keeps_its_years(tmp_path):
    path = tmp_path / "wide.csv"
    path.write_text("Hares,2001,2002,2003\nA,1,2,3\nB,4,5,6\n\nLynx,2011,2012,2013\nC,7,8,9\n")
    assert bd.read_observations(path)["C"].dropna("time")["time"].values.tolist() == [2011, 2012, 2013]
    path.write_text("time,1,2,3\nA,1,2,3\nB,4,5,6\n\nLynx,2011,2012,2013\nC,7,8,9\n")
    with pytest.warns(bd.BayesdaWarning, match="'Lynx' was read as a series"):
        bd.read_observations(path)
