"""Whatever comes in, the answer is right or is a FileError."""

import datetime
import gzip
import json
import math
import os

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.files.samples import DAYS, PRICES, text
from tests.files.test_spellings import KINDS, zipped
from volstream.files import dates, numbers
from volstream.files.options import FileError

many = settings(max_examples=int(os.environ.get("FUZZ_EXAMPLES", "150")))
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
DAY_FORMS = ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d %b %Y", "%Y%m%d", "%d/%m/%y", "%y.%m.%d"]
MARKS = [",.", ".,", " ,", "'.", "\u00a0,"]
WORDS = [
    "date",
    "time",
    "close",
    "return",
    "asset",
    "high",
    "low",
    "Ticker",
    "t",
    "#",
    '"',
    "",
    " ",
    "NA",
    "x",
]
WORDS += [
    "2024-01-02",
    "2024-01-03",
    "01/02/03",
    "9:30",
    "20240105",
    "0",
    "1",
    "-2",
    "1,5",
    "1.234",
    "1e308",
    "5%",
]
CELLS = st.sampled_from(WORDS) | st.text("0123456789.,-+e:/ TZ%()'²٣", max_size=12) | st.text(max_size=4)


def spell(number, marks, grouped=True):
    return format(number, ",.2f" if grouped else ".2f").translate(str.maketrans(",.", marks))


def assert_sound_or_refused(read, content, **options):
    try:
        dataset = read(content, **options)
    except FileError as error:
        assert "data: " in str(error)
        return
    for series in dataset.series:
        assert len(series.returns) and not np.isinf(series.returns).any()
        if series.times is not None:
            assert len(series.times) == len(series.returns) and (series.times[1:] > series.times[:-1]).all()


@many
@given(st.integers(-(10**12), 10**12), st.sampled_from(MARKS), st.booleans())
def test_numbers_round_trip(cents, marks, grouped):
    assert numbers.parse([spell(cents / 100, marks, grouped)], marks[1])[0] == cents / 100


@many
@given(CELLS, st.sampled_from(".,"))
def test_a_number_does_not_depend_on_its_neighbours(cell, mark):
    alone, beside_text = numbers.parse([cell], mark)[0], numbers.parse([cell, "x"], mark)[0]
    assert alone == beside_text or not (math.isfinite(alone) or math.isfinite(beside_text))


@many
@given(
    st.datetimes(datetime.datetime(1700, 1, 1), datetime.datetime(2199, 1, 1)),
    st.sampled_from([("%Y-%m-%d", ""), ("%d/%m/%Y", "dmy"), ("%m-%d-%Y", "mdy"), ("%a %d %B %Y", "")]),
    st.sampled_from([" %H:%M:%S", " %H:%M:%S.%f", " %I:%M:%S.%f %p", " %H:%M:%S,%f+00:00"]),
)
def test_times_round_trip(moment, day, clock):
    moment = moment if "%f" in clock else moment.replace(microsecond=0)
    assert dates.parse([moment.strftime(day[0] + clock)], day[1]).view("datetime64[ns]")[0] == np.datetime64(
        moment
    )


@many
@given(CELLS | st.from_regex(r"2[01]\d\d-[01]\d-[0-3]\d(T[0-2]\d:[0-6]\d(:[0-6]\d)?Z?)?", fullmatch=True))
def test_the_quick_path_for_dates_agrees_with_the_general_one(cell):
    assert dates.parse([cell], "dmy")[0] == dates.parse_one(cell, "dmy")


@many
@given(
    cents=st.lists(st.integers(50, 10**8), min_size=3, max_size=25),
    first=st.dates(datetime.date(1975, 1, 1), datetime.date(2020, 1, 1)),
    step=st.sampled_from([1, 7, 31]),
    form=st.sampled_from(DAY_FORMS),
    marks=st.sampled_from(MARKS),
    separator=st.sampled_from(",;\t|"),
    top=st.sampled_from(["", "Date,Close\n", "Prices 2024\n\nTag,Wert\n"]),
    direction=st.sampled_from([1, -1]),
)
def test_tables_are_read_exactly_or_ask_for_the_order(
    read, cents, first, step, form, marks, separator, top, direction
):
    days = [first + datetime.timedelta(step * k) for k in range(len(cents))]
    rows = [f'{day:{form}}{separator}"{spell(c / 100, marks)}"' for day, c in zip(days, cents, strict=True)]
    try:
        series = read(top.replace(",", separator) + "\n".join(rows[::direction])).only()
    except FileError as error:
        assert "--date-order" in str(error)
        return
    np.testing.assert_allclose(series.returns, np.diff(np.log(cents)), rtol=0, atol=1e-12)
    np.testing.assert_array_equal(series.times.view("datetime64[ns]"), np.array(days[1:], "datetime64[D]"))


@many
@given(st.integers(1, 30), st.text("abc xyz!?_*", max_size=6), st.booleans())
def test_a_spoilt_cell_is_refused_or_told(read, line, junk, in_date):
    lines = text().splitlines()
    lines[line] = f"{junk},{PRICES[line - 1]}" if in_date else f"{DAYS[line - 1]:%F},{junk}"
    try:
        dataset = read("\n".join(lines))
    except FileError as error:
        assert f"line {line + 1}:" in str(error)
        return
    assert "; 1 " in dataset.summary
    np.testing.assert_allclose(dataset.only().returns, np.diff(np.log(np.delete(PRICES, line - 1))))


@many
@given(st.lists(st.lists(CELLS, max_size=5), max_size=9), st.sampled_from(",;\t "), st.booleans())
def test_random_tables(read, rows, separator, skip_bad):
    assert_sound_or_refused(read, "\n".join(map(separator.join, rows)), skip_bad=skip_bad)


@many
@given(
    st.lists(
        st.recursive(
            CELLS | st.floats() | st.none(),
            lambda inner: (
                st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(WORDS), inner, max_size=3)
            ),
            max_leaves=6,
        ),
        max_size=5,
    )
)
def test_random_json(read, records):
    assert_sound_or_refused(read, "\n".join(map(json.dumps, records)))


@pytest.mark.parametrize("kind", [*KINDS, "gzip", "zip"])
def test_damaged_files(read, kind):
    packed = {"gzip": lambda: gzip.compress(text().encode(), mtime=0), "zip": lambda: zipped(one=text())}
    whole, rng = np.frombuffer((KINDS | packed)[kind](), np.uint8), np.random.default_rng(0)
    for _ in range(many.max_examples // 3):
        damaged = whole[: None if rng.random() < 0.8 else rng.integers(1, len(whole))].copy()
        damaged[rng.integers(len(damaged), size=2)] = rng.integers(256, size=2)
        assert_sound_or_refused(read, damaged.tobytes(), skip_bad=rng.random() < 0.5)


@many
@given(st.integers(10**9, 10**10) | st.integers(10**12, 10**13))
def test_the_quick_path_for_epochs_agrees_with_the_general_one(number):
    assert dates.parse([str(number)], "")[0] == dates.parse_one(str(number))
