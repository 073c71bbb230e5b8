"""What is ambiguous, faulty or too large is refused, with the cause and the flag."""

import gzip
import math

import numpy as np
import pytest

import volstream
from tests.files.samples import assert_clean, text, with_line
from volstream.files.options import FileError
from volstream.files.reader import read_returns

SHORT = "date,close\n01/02/2024,1\n01/03/2024,2\n01/04/2024,4\n"
GROUPED = "date;close\n2024-01-01;1.234\n2024-01-02;987\n"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (SHORT, "--date-order dmy or --date-order mdy"),
        (GROUPED, "1.234 may have .* --decimal"),
        (text("date,a,b", number="{},-0.01".format), "'b' looks like returns and 'a' like prices"),
        (text("date,a,a", number="{0},{0}".format), "two columns are named 'a'.*--column"),
        (text("date,ticker,a,b", ",X,", number="{0},{0}".format), "--column: 'a', 'b'"),
        (text("date,Газпром").encode("cp1251"), "--encoding"),
        (text("date,asset,close", ",Müller,").encode() + b"2024-03-01,M\xfcller,1", "line 32 is not UTF-8"),
        (with_line(5, "2024-01-08,oops"), "line 6: 'oops' in the column 'Close'.*--skip-bad"),
        (with_line(5, "2024-01-08,1010.5¹"), "line 6: .* not a finite number"),
        (with_line(5, "2024-01-08,inf"), "line 6: 'inf'"),
        (with_line(5, "2024-01-08,0"), "line 6: 0 .* impossible for prices"),
        (with_line(5, "2024-01-08,1,010.5"), "line 6: it has more than the 2 cells"),
        (with_line(5, "2024-01-05,7"), "line 6: it repeats the time 2024-01-05.* of line 5"),
        (with_line(5, "2024-02-30,7"), "line 6: cannot read '2024-02-30'"),
        (with_line(1, "2024-02-30,7"), "line 2: cannot read '2024-02-30'"),
        (with_line(1, ",7"), "line 2: cannot read ''"),
        (with_line(0, "2024-02-30,7", header=""), "line 1: cannot read '2024-02-30'"),
        (with_line(5, "2024018,7", date="{:%Y%m%d}".format), "line 6: cannot read '2024018'"),
        (with_line(5, "Continued on page two"), "line 6: it is neither data nor"),
        (
            text("Tag,Kurs", number=lambda price: f"{price:.2f}".replace(".", ",")),
            "a separator inside a number",
        ),
        (
            with_line(29, '2024-02-09,7,"x', header="date,close,note", number="{},a".format),
            "line 30 opens a quote",
        ),
        ('{"close": 1}\n{"close": 2\n', "line 2 is not JSON"),
        ('{"close": 1}\n{"close": ' + "1" * 5000 + "}", "line 2 is not JSON"),
        ("[" * 100_000, "is not JSON"),
        ("", "it is empty"),
        ("date,close\n", "no row of numbers"),
        ("date,close\n2024-01-02,5\n", "no return"),
        ("<!DOCTYPE html><html>", "web page"),
        (b"\xd0\xcf\x11\xe0", "save it as xlsx"),
        (b"PAR1 and no more", "not a readable Parquet"),
        (gzip.compress(text().encode(), mtime=0)[:-20], "cut short"),
        (gzip.compress(gzip.compress(gzip.compress(b"1"))), "more than twice"),
        ("1" * (2**20 + 1), "a line is longer"),
        ("1.5," * 20_001, "more than 20,000 columns"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "bytes",
)
def test_refusals(read, content, message):
    with pytest.raises(FileError, match=message):
        read(content)


def test_the_named_flags_settle_it(read):
    for order, last in (("dmy", "2024-04-01"), ("mdy", "2024-01-04")):
        assert read(SHORT, date_order=order).only().times.view("datetime64[ns]")[-1] == np.datetime64(last)
    assert read(GROUPED, decimal=",").only().returns == pytest.approx([np.log(987 / 1234)])
    assert read(text("date,Газпром").encode("cp1251"), encoding="cp1251").only().name == "Газпром"
    two = text("date,a,b", number="{},5".format)
    with pytest.raises(FileError, match="--column: 'a', 'b'"):
        read(two).only()
    assert_clean(read(two, columns=("2",)).only())


def test_a_late_change_of_date_spelling_is_not_guessed(read):
    days = np.datetime64("2010-01-01") + np.arange(2000)
    with pytest.raises(FileError, match="line 2002: cannot read '01/02/24'"):
        read("date,close\n" + "".join(f"{day},5\n" for day in days) + "01/02/24,6\n")


def test_faulty_options_and_paths(read, tmp_path):
    for options, message in (
        ({"encoding": "rot13"}, "not a text"),
        ({"name": " "}, "--name"),
        ({"columns": ("z",)}, "named 'z'"),
    ):
        with pytest.raises(FileError, match=message):
            read(text(), **options)
    for path, message in ((tmp_path / "absent", "No such file"), (tmp_path, "directory")):
        with pytest.raises(FileError, match=message):
            read_returns(str(path))


def test_a_file_past_the_limits_is_refused_before_it_is_parsed(read, tmp_path):
    with pytest.raises(FileError, match="more than 20,000,000 rows"):
        read(b"x\n" * 20_000_002)
    with (tmp_path / "sparse").open("wb") as file:
        file.truncate(2**31 + 1)
    with pytest.raises(FileError, match="more than 2 GiB"):
        read_returns(file.name)


@pytest.mark.parametrize("limit", ["containers.MOST_BYTES", "cells.MOST_ROWS", "cells.MOST_VALUES"])
def test_limits_hold_after_decompression(read, monkeypatch, limit):
    monkeypatch.setattr(f"volstream.files.{limit}", 2000)
    with pytest.raises(FileError, match="split it"):
        read(gzip.compress(b"1.5\n" * 3000))


def test_a_cumulative_return_and_a_log_price_are_not_taken_for_what_their_last_word_says(tmp_path):
    rows = "".join(f"2024-01-{day:02},{100 + day},{day / 100}\n" for day in range(1, 20))
    (path := tmp_path / "prices.csv").write_text(f"Date,Close,Cumulative Return\n{rows}")
    assert volstream.read_returns(path).only().returns[0] == pytest.approx(math.log(102 / 101))
    path.write_text(f"Date,log_price,Volume\n{rows}")
    with pytest.raises(ValueError, match="logs of prices"):
        volstream.read_returns(path)
