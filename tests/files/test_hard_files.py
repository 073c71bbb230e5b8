"""A reader never merges two symbols, takes an id for a time, or takes a code for a return."""

import io
import json
import math

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt
from hypothesis import given
from hypothesis import strategies as st

import volstream
from tests.feeds.samples import HEARTBEATS, VENDORS, end, kline, lines, trade
from tests.files.samples import DAYS, PRICES, RETURNS, assert_clean, text
from tests.support.data import shared
from volstream.files.options import FileError

MILLISECONDS = [int(day.timestamp() * 1000) for day in DAYS]


def table(header, rows):
    return "\n".join([header] * bool(header) + [",".join(map(str, row)) for row in rows]) + "\n"


def moments(series):
    return series.times.view("datetime64[ns]")


@pytest.mark.parametrize("feed", VENDORS)
def test_a_vendors_file_gives_one_series_for_each_symbol(read, feed):
    make, prices = VENDORS[feed], enumerate(PRICES.tolist())
    records = [make(name, k, price / size) for k, price in prices for name, size in (("A", 1), ("B", 14))]
    dataset = read(lines([*HEARTBEATS, *records]))
    assert [one.name for one in dataset.series] == ["A", "B"] and "6 records passed over" in dataset.summary
    for one in dataset.series:
        np.testing.assert_allclose(one.returns, RETURNS, atol=1e-14)
        assert one.times.tolist() == [end(k) * 10**6 for k in range(1, 30)]


@pytest.mark.parametrize("feed", VENDORS)
def test_the_vendors_samples_are_read_whole_beside_a_second_symbol(read, feed):
    own = shared(f"data/feeds/{feed.replace('-', '_')}.jsonl").read_text()
    closes = pd.read_csv(shared("data/intraday_btcusd_1min.csv"), nrows=100)["close"]
    first, other = read(own + lines(VENDORS[feed]("other", k, 1700 + k) for k in range(5))).series
    np.testing.assert_allclose(first.returns, np.diff(np.log(closes)))
    assert set(np.diff(first.times)) == {60 * 10**9} and len(other.returns) == 4


def test_records_that_need_a_flag(read):
    mixed = lines(make("A", k, 10 + k) for k in range(3) for make in (kline, trade))
    with pytest.raises(FileError, match="--feed binance-kline or --feed binance-trade"):
        read(mixed)
    assert len(read(mixed, feed="binance-trade").only().returns) == 2
    with pytest.raises(FileError, match=r"no record is a tick.*it has no px"):
        read(mixed, fields={"price": "px"})
    with pytest.raises(FileError, match=r"line 2.*--skip-bad"):
        read(lines([trade("A", 1, 10), trade("A", 2, "x")]))
    nameless = [VENDORS["databento-ohlcv"](None, k, 10) for k in range(3)]
    with pytest.raises(FileError, match="has no symbol; say what names the asset"):
        read(lines(nameless))


def test_fields_name_columns_and_the_last_trade_of_a_time_stands(read):
    rows = [
        (ms, price + d - 1, price + d + 1)
        for ms, price in zip(MILLISECONDS, PRICES, strict=True)
        for d in (5, 0)
    ]
    assert_clean(
        read(table("My quotes\nwhen,b,a", rows), fields={"time": "when", "bid": "b", "ask": "a"}).only()
    )
    assert_clean(read(lines(dict(zip(("time", "bid", "ask"), row, strict=True)) for row in rows)).only())


@given(st.integers(0, 2**32), st.booleans(), st.sampled_from(["S", "mkt", "book_id"]))
def test_symbols_under_any_name_are_never_merged(read, seed, in_blocks, name):
    rng = np.random.default_rng(seed)
    which = rng.permutation(np.arange(60) % 2)
    which = np.sort(which) if in_blocks else which
    prices = np.array([100, 130])[which] * np.exp(0.001 * rng.standard_normal(60))
    labels = which + 7 if name == "book_id" else np.array(["X", "Y"])[which]
    content = table(f"time,{name},close", zip(map(end, range(60)), labels, prices, strict=True))
    with pytest.raises(FileError, match=f"--asset-column {name} or --asset-column none"):
        read(content)
    assert [len(one.returns) for one in read(content, asset_column=name).series] == [29, 29]
    assert len(read(content, asset_column="none").only().returns) == 59


def test_a_symbol_is_seen_late_or_in_an_inner_object_and_a_side_is_none(read):
    late = [(end(k), "X" if k < 1500 else "Y", 100 + k % 2 / 10 + 900 * (k >= 1500)) for k in range(1600)]
    with pytest.raises(FileError, match="--asset-column mkt"):
        read(table("time,mkt,close", late))
    with pytest.raises(FileError, match=r"--asset-column of\.symbol"):
        read(lines({"time": t, "of": {"symbol": s}, "close": p} for t, s, p in late))
    sides = [(end(k), "bs"[k % 2], 100 + k % 2 / 10) for k in range(50)]
    assert len(read(table("time,side,price", sides)).only().returns) == 49


@pytest.mark.parametrize("header", ["t,price,T", "trade_id,price,sent", "seq,price,time"])
@pytest.mark.parametrize("first", [12345, 20153558, 1_262_786_978])
def test_an_id_is_not_the_time(read, header, first):
    assert_clean(read(table(header, zip(range(first, first + 30), PRICES, MILLISECONDS, strict=True))).only())


def test_ids_with_no_times_and_two_times(read):
    rows = list(zip(range(1_262_786_978, 1_262_787_008), PRICES, strict=True))
    assert read(table("trade_id,price", rows)).only().times is None
    with pytest.raises(FileError, match="--time-column 1 or --time-column none"):
        read(table("", rows))
    assert read(table("", rows), time_column="none").only().times is None
    both = table(
        "s,e,close", [(ms - 5000, ms, price) for ms, price in zip(MILLISECONDS, PRICES, strict=True)]
    )
    with pytest.raises(FileError, match="--time-column: 's', 'e'"):
        read(both)
    assert_clean(read(both, time_column="e").only())


@pytest.mark.parametrize("volume", [0, 1])
@pytest.mark.parametrize("spread", [0, 9])
def test_bars_with_no_header_give_the_close(read, volume, spread):
    opens = np.append(PRICES[0], PRICES[:-1]) if spread else PRICES
    rows = [
        (
            f"{day:%Y.%m.%d}",
            "00:00",
            first,
            max(first, last) + spread,
            min(first, last) - spread,
            last,
            volume,
        )
        for day, first, last in zip(DAYS, opens, PRICES, strict=True)
    ]
    assert_clean(read(table("", rows)).only())
    rows[3] = (*rows[3][:2], "", *rows[3][3:])  # one open is missing
    assert_clean(read(table("", rows)).only())


@pytest.mark.parametrize(
    ("code", "scale", "options"),
    [(-99.99, 100, {}), (-999, 100, {}), (-66, 1, {}), (9999, 1, {}), (-7, 1, {"missing": (-7,)})],
)
def test_a_code_is_a_missing_return(read, code, scale, options):
    values = RETURNS * scale
    values[5] = code
    dataset = read(table("date,return", zip(DAYS.date, values, strict=False)), **options)
    assert np.isnan(dataset.only().returns).nonzero()[0].tolist() == [5] and "as missing" in dataset.summary


def test_a_true_value_that_looks_like_a_code_stays(read):
    assert read("return\n12\n-9\n-55\n20\n-14\n", percent=True).only().returns[2] == -0.55
    assert read("close\n998\n999\n1000\n").only().returns[0] == pytest.approx(math.log(999 / 998))


def test_the_exports():
    def series(name, **options):
        return volstream.read_returns(shared(f"data/exports/{name}.csv"), **options).series

    industries = series("french_49_industries", values="simple", percent=True)
    assert len(industries) == 49 and min(np.nanmin(one.returns) for one in industries) > -2
    for options in ({}, {"skip_bad": True}):
        months = series("french_monthly", values="simple", percent=True, **options)[0]
        assert len(months.returns) == 1080 and moments(months)[-1] == np.datetime64("2016-06-01")
    assert [len(one.returns) for one in series("french_monthly")] == [1080] * 4
    (index,) = series("tradingview_spx")
    assert moments(index)[0] == np.datetime64("1950-01-04T14:30")
    (euro,) = series("metatrader4_eurusd")
    closes = pd.read_csv(shared("data/exports/metatrader4_eurusd.csv"), header=None)[5]
    np.testing.assert_allclose(euro.returns, np.diff(np.log(closes)))


@pytest.mark.parametrize(
    "below", ["\nAnnual\nDate,Close\n2023,5\n2024,6\n", "\nYear,Mean\n2023,5\n", "\nOther weights\n" + text()]
)
def test_a_second_table_is_left_out_with_a_warning(read, below):
    dataset = read(text() + below)
    assert_clean(dataset.only())
    assert "warning: another table" in dataset.summary


def test_a_header_on_a_new_page_starts_no_second_table(read):
    rows = text().splitlines()
    assert_clean(read("\n".join([*rows[:10], "", rows[0], *rows[10:]])).only())


@pytest.mark.parametrize("unit", [1, 1000])
def test_epoch_times_run_through_1970(read, unit):
    days = pd.date_range("1960-01-01", "1980-01-01", freq="11D")
    rows = [(int(day.timestamp()) * unit, 5 + k % 3) for k, day in enumerate(days)]
    for ordered in (rows, rows[::-1]):
        np.testing.assert_array_equal(moments(read(table("time,close", ordered)).only()), days[1:].to_numpy())


@pytest.mark.parametrize("gap", [0, 1])
@pytest.mark.parametrize("header", [["Date", "Close"], ["Date", "Acme"]])
def test_notes_and_a_small_table_beside_the_prices(read, gap, header):
    rows = [header, *([day.to_pydatetime(), price] for day, price in zip(DAYS, PRICES, strict=True))]
    beside = {2: ["Source: my broker"], 4: ["Year", "Mean"], 5: [2023, 1.5], 6: [2024, 2.5]}
    book = openpyxl.Workbook()
    for number, row in enumerate(rows):
        book.active.append(row + [None] * gap + beside[number] if number in beside else row)
    book.save(file := io.BytesIO())
    assert_clean(read(file.getvalue()).only())
    assert_clean(read(pd.read_excel(file, header=None).to_csv(index=False, header=False)).only())


def test_an_old_workbook(read):
    book = xlwt.Workbook()
    book.add_sheet("About").write(0, 0, "Prices")
    sheet, style = book.add_sheet("Data"), xlwt.easyxf(num_format_str="DD/MM/YY")
    sheet.write(0, 0, "Date"), sheet.write(0, 1, "Close")
    for row, (day, price) in enumerate(zip(DAYS, PRICES, strict=True), start=1):
        sheet.write(row, 0, day.to_pydatetime(), style), sheet.write(row, 1, price)
    book.save(file := io.BytesIO())
    assert_clean(read(file.getvalue()).only())
    with pytest.raises(FileError, match="not a readable xls"):
        read(file.getvalue()[:1500])


@pytest.mark.parametrize(
    ("zone", "spelling", "header", "stated"),
    [
        ("America/New_York", "%Y-%m-%d %H:%M:%S %Z", "time", None),
        ("America/New_York", "%m/%d/%Y %I:%M %p ET", "time", None),
        ("America/New_York", "%a %b %d %H:%M:%S %Z %Y", "time", None),
        ("America/New_York", "%Y-%m-%d %H:%M", "Time (ET)", None),
        ("Europe/Paris", "%Y-%m-%dT%H:%M:%S%z[Europe/Paris]", "time", None),
        ("Europe/Paris", "%d.%m.%Y %H:%M Europe/Paris", "time", None),
        ("Asia/Shanghai", "%Y-%m-%d %H:%M %Z", "time", "Asia/Shanghai"),
        ("Asia/Tokyo", "%Y-%m-%d %H:%M", "time", "Asia/Tokyo"),
        ("UTC", "%Y-%m-%dT%H:%M:%SZ", "time", "Asia/Tokyo"),
    ],
)
def test_times_with_a_zones_name(read, zone, spelling, header, stated):
    times = pd.date_range(
        "2024-03-05 15:00", periods=30, freq="D", tz="UTC"
    )  # over two changes of the clocks
    content = table(f"{header},close", zip(times.tz_convert(zone).strftime(spelling), PRICES, strict=True))
    assert read(content, zone=stated).only().times.tolist() == [time.value for time in times[1:]]


def test_an_impossible_hour_is_refused(read):
    with pytest.raises(FileError, match="cannot read '2024-03-01 13:00 PM'"):
        read(text() + "2024-03-01 13:00 PM,5\n")


def test_an_ambiguous_or_unknown_zone_is_refused(read):
    content = text(date="{:%Y-%m-%d} 15:00 CST".format)
    with pytest.raises(FileError, match=r"Chicago or Shanghai.*--zone"):
        read(content)
    with pytest.raises(FileError, match="'Mars/Base' is not a zone"):
        read(content, zone="Mars/Base")


def test_the_python_function(tmp_path):
    (path := tmp_path / "bars.json").write_text(
        json.dumps([{"close": price, "realised_variance": 1e-4 * k} for k, price in enumerate(PRICES)])
    )
    series = volstream.read_returns(path, columns="close").only().take(slice(4, None))
    assert (series.start_prices[0], series.prices[-1]) == (PRICES[4], PRICES[-1])
    assert series.realised_variance[0] == pytest.approx(5e-4)
    with pytest.raises(ValueError, match="values must be"):
        volstream.read_returns(path, values="returns")
