import datetime

import numpy as np
import openpyxl
import pytest

import bayesda as bd

CLEAN = "time,prey,predator\n0,1.5,20\n0.5,2.25,\n1,-3,1234.5\n"
TIMES, PREY, PREDATOR = [0, 0.5, 1], [1.5, 2.25, -3], [20, np.nan, 1234.5]


FORMS = {
    **{
        encoding: CLEAN.encode(encoding)
        for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
    },
    "line ends": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "decimal comma": CLEAN.replace(",", ";").replace(".", ","),
    "thousands": "time;prey;predator\n0;1,5;20\n0,5;2,25;\n1;−3;1.234,5\n",
    "quoted commas": 'time,prey,predator\n0,"1,5",20\n"0,5","2,25",\n1,-3,"1234,5"\n',
    "sep line": "sep=|\n" + CLEAN.replace(",", "|"),
    "aligned": "time   prey  predator\n 0.0   1.50      20.0\n 0.5   2.25\n 1.0  -3.00    1234.5\n",
    "aligned, decimal comma": "time prey predator\n0,0 1,5 20\n0,5 2,25 NA\n1,0 -3 1234,5\n",
    "commented header": "% made by hand, 2020\n% Time (h)  prey  predator\n0 1.5 20\n0.5 2.25 nan\n1 -3 1.2345D+03\n",
    "title": "Survey 12\n\nExported,2024-01-01\n" + CLEAN + ",,\n\n",
    "units row": CLEAN.replace("\n", "\ndays,animals,animals\n", 1),
    "group row": ",counts,\n" + CLEAN,
    "total": CLEAN + "Total,0.75,1254.5\n",
    "case and spaces": " TIME , Prey ,PREDATOR ,\n0 , 1.5,20,\n0.5,2.25,#N/A,\n1,-3,1234.5,\n",
    "fill value": CLEAN.replace("2.25,", "2.25,-999"),
    "unsorted": "predator,t,prey\n1234.5,1,-3\n20,0,1.5\nn/a,0.5,2.25\n",
    "long": "time,species,value\n0,prey,1.5\n1,Prey,-3\n0,predator,20\n0.5,prey,2.25\n1,predator,1234.5\n",
    "R": '"time" "prey" "predator"\n"1" 0 1.5 20\n"2" 0.5 2.25 NA\n"3" 1 -3 1234.5\n',
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_result(read, form):
    obs = read(FORMS[form])
    obs = obs.rename({name: name.lower() for name in obs})
    np.testing.assert_array_equal([obs["time"], obs["prey"], obs["predator"]], [TIMES, PREY, PREDATOR])


@pytest.mark.parametrize(
    ("encoding", "name"),
    [("cp1252", "Température"), ("cp1252", "Größe"), ("gbk", "温度"), ("cp1251", "температура"), ("cp932", "水温")],
)
def test_code_pages(read, encoding, name):
    assert read(f"time,{name}\n0,1\n1,2\n".encode(encoding))[name].values.tolist() == [1, 2]


def test_an_unsure_code_page_is_said(read):
    content = "time,기온\n0,1\n1,2\n".encode("cp949")
    with pytest.warns(bd.BayesdaWarning, match="cp949"):
        read(content)
    assert "기온" in read(content, encoding="cp949")


def test_xlsx(tmp_path):
    book = openpyxl.Workbook()
    for row in [
        ["Survey"],
        [],
        ["Date", "level (m)"],
        [datetime.date(2024, 2, 1), 1.234],
        [datetime.datetime(2024, 2, 3, 12), None],
    ]:
        book.active.append(row)
    book.save(tmp_path / "obs.xlsx")
    obs = bd.read_observations(tmp_path / "obs.xlsx")
    np.testing.assert_array_equal(obs["time"], np.array(["2024-02-01", "2024-02-03T12"], "M8[us]"))
    np.testing.assert_array_equal(obs["level"], [1.234, np.nan])
    assert obs["level"].attrs["units"] == "m"
    book.copy_worksheet(book.active)
    book.save(tmp_path / "obs.xlsx")
    with pytest.raises(bd.InputError, match="sheet="):
        bd.read_observations(tmp_path / "obs.xlsx")


@pytest.mark.parametrize(
    "table",
    [
        "date,x\n2024-02-01,1\n2024-02-13 06:00,2",
        "date,x\n01/02/2024,1\n13/02/2024 06:00,2",
        "date,x\n2/1/2024,1\n2/13/2024 6:00 AM,2",
        "Datum;x\n1.2.2024;1\n13.2.2024 06:00;2",
        "date,x\n1 Feb 2024,1\n13 February 2024 06:00,2",
        "日期,x\n2024年2月1日,1\n2024年2月13日 06:00,2",
        "when,x\n2024-02-01T01:00+01:00,1\n2024-02-13T06:00Z,2",
        "date,time,x\n20240201,00:00,1\n20240213,06:00,2",
        "year,month,day,hour,x\n2024,2,1,0,1\n2024,2,13,6,2",
        "time x\n2024/02/01 00:00:00 1\n2024/02/13 06:00:00 2",
    ],
)
def test_dates(read, table):
    obs = read(table)
    np.testing.assert_array_equal(obs["time"], np.array(["2024-02-01", "2024-02-13T06"], "M8[us]"))
    assert list(obs) == ["x"]


@pytest.mark.parametrize(
    ("table", "argument", "value", "expected"),
    [
        ("date,x\n01/02/2024,1\n02/01/2024,2\n", "dayfirst", True, [2, 1]),
        ("year,time,x\n2,1,1\n1,2,2\n", "time", "Year", [2, 1]),
        ("time;x\n0;1,234\n1;2,500\n", "decimal", ",", [1.234, 2.5]),
        ("time;x\n0;1,234\n1;2,500\n", "decimal", ".", [1234, 2500]),
        ("time,x\n0,lost\n1,2\n2,3\n", "missing", ["lost"], [np.nan, 2, 3]),
        ("time,x\n0,1\n1,2\n2,3a\n", "text", ["x"], ["1", "2", "3a"]),
    ],
)
def test_an_ambiguity_names_the_argument_that_settles_it(read, table, argument, value, expected):
    with pytest.raises(bd.InputError, match=f"{argument}="):
        read(table)
    np.testing.assert_array_equal(read(table, **{argument: value})["x"], expected)


def test_repeated_times_errors_and_long_tables_keep_every_value(read):
    obs = read("time,variable,value,sd\n1,a,5,0.5\n1,a,6,0.6\n1,b,7,0.7\n0,b,8,0.8\n")
    np.testing.assert_array_equal(
        [obs["time"], obs["a"], obs["b"], obs["a_sd"]], [[0, 1, 1], [np.nan, 5, 6], [8, 7, np.nan], [np.nan, 0.5, 0.6]]
    )
    assert obs["a"].attrs["ancillary_variables"] == "a_sd"
    assert read("time,z\n0,-1000\n1,-999\n")["z"].values.tolist() == [-1000, -999]
    assert list(read("time,10,20\n0,1.5,2\n1,3,4\n")) == ["10", "20"]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        ("time,x\n", "no rows of data"),
        (CLEAN[:-8], "line 4.*cut short"),
        ("time,x\n0,1,5\n1,2,5\n", "decimal commas"),
        ("time,x,x\n0,1,2\n", "two columns are named 'x'"),
        ("time,x\n0,1\n1,inf\n2,3\n", "line 3"),
        ('time,x\n0,1\n1,"2\n2,3\n', "quotation mark"),
        ("date,x\n31/02/2024,1\n", "not a date"),
        ("<!DOCTYPE html>\n<html>404</html>\n", "web page"),
        (b"\x89PNG\r\n\x1a\n" + bytes(range(32)) * 20, "not text"),
        (b"PK\x03\x04 cut short", "xlsx"),
        (b"\x1f\x8b\x08", "gzip"),
    ],
)
def test_a_bad_file_gets_a_clear_error(read, content, cause):
    with pytest.raises(bd.InputError, match=cause):
        read(content)


def test_limits_refuse_at_once(tmp_path, read):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.write(b"time,x\n0,1\n")
        file.truncate(600_000_000)
    with pytest.raises(bd.InputError, match="limit of 500,000,000"):
        bd.read_observations(tmp_path / "huge.csv")
    with pytest.raises(bd.InputError, match="limit of 5,000,000"):
        read(b"time,x\n" + b"0,1\n" * 5_000_001)


def test_a_first_row_without_values_is_still_data(read):
    obs = read("step,x,y\n0,,\n1,3,4\n2,5,6\n")
    np.testing.assert_array_equal([obs["time"], obs["y"]], [[0, 1, 2], [np.nan, 4, 6]])


def test_thousands_that_only_other_columns_suggest_are_said(read):
    with pytest.warns(bd.BayesdaWarning, match="read as thousands"):
        assert read("time;x;y\n0;1.234;2,5\n1;2.500;3,5\n")["x"].values.tolist() == [1234, 2500]
    assert read("time;x;y\n0;1,234;2,5\n1;2,500;3,5\n")["x"].values.tolist() == [1.234, 2.5]
