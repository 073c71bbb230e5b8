"""One table, however it is stored or spelled, gives the same returns."""

import gzip
import io
import zipfile

import numpy as np
import pandas as pd
import pytest

from tests.files.samples import DAYS, FRAME, PRICES, RETURNS, assert_clean, text, with_line


def written(write, **how):
    file = io.BytesIO()
    write(file, **how)
    return file.getvalue()


def zipped(**members):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


def german(price):
    return f"{price:,.2f}".translate(str.maketrans(".,", ",."))


KINDS = {
    "csv": lambda: text().encode(),
    "tsv": lambda: written(FRAME.to_csv, sep="\t"),
    "xlsx": lambda: written(FRAME.to_excel, index=False, startrow=2, startcol=1),
    "parquet": lambda: written(FRAME.set_index("Date").tz_localize("UTC").to_parquet),
    "jsonl": lambda: written(FRAME.to_json, orient="records", lines=True, date_format="iso"),
    "json": lambda: written(FRAME.to_json, orient="records", indent=2, date_format="iso"),
    "json arrays": lambda: written(FRAME.to_json, orient="values", date_format="iso"),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("pack", [bytes, gzip.compress, lambda content: zipped(one=content)])
def test_containers_on_disk_and_on_standard_input(read, monkeypatch, kind, pack):
    from volstream.files.reader import read_returns

    content = pack(KINDS[kind]())
    assert_clean(read(content).only())
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(content)))
    assert_clean(read_returns("-").only())


def test_sheets_and_members_are_chosen_by_name(read):
    book = io.BytesIO()
    with pd.ExcelWriter(book) as writer:
        FRAME[:9].to_excel(writer, sheet_name="a")
        FRAME.to_excel(writer, sheet_name="b")
    for content in (book.getvalue(), zipped(a="1\n2\n", b=text())):
        with pytest.raises(ValueError, match="--sheet: 'a', 'b'"):
            read(content)
        assert_clean(read(content, sheet="b").only())


@pytest.mark.parametrize(
    ("header", "encoding"),
    [
        *[("Date,Clôture", e) for e in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")],
        ("DATUM,SCHLUSSKURS", "ascii"),
        ("fecha,Último", "cp1252"),
        ("Data,Zamknięcie", "utf-8"),
        ("Tarih,Kapan\u0131ş", "cp1254"),
        ("Дата,Закрытие", "cp1251"),
        ("日期,收盘价", "gbk"),
        ("日付,終値", "shift_jis"),
        ("날짜,종가", "euc_kr"),
    ],
)
def test_languages_and_encodings(read, header, encoding):
    dataset = read(text(header + ",other", number="{},7".format).encode(encoding))
    assert_clean(dataset.only())
    assert f"prices from {header.split(',')[1]!r}; not read: 'other'" in dataset.summary


@pytest.mark.parametrize("separator", [",", ";", "\t", "|", "   ", ", "])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r", "\n\n"])
def test_separators_and_line_ends(read, separator, end):
    assert_clean(read(text(f"Date{separator}Close", separator).replace("\n", end)).only())


@pytest.mark.parametrize(
    "number",
    [
        german,
        lambda price: str(price).replace(".", ","),
        lambda price: german(price).replace(".", "\u202f") + " €",
        lambda price: f"{price:,}".replace(",", "'"),
        lambda price: str(price).translate({digit: digit + 0xFEE0 for digit in range(46, 58)}),
        "${:,.2f}".format,
        "{:.8E}".format,
        '="{}"'.format,
    ],
)
def test_numbers(read, number):
    assert_clean(read(text("Date;Close", ";", number=number)).only())


@pytest.mark.parametrize(
    "date",
    [
        *(
            f"{{:{form}}}".format
            for form in ("%d/%m/%Y", "%m/%d/%y", "%d.%m.%y", "%y.%m.%d", "%Y%m%d", "%d-%b-%y")
        ),
        *(f"{{:{form}}}".format for form in ("%A, %B %d, %Y", "%Y年%m月%d日", "%m/%d/%Y 12:00 AM")),
        "{:%Y-%m-%dT05:30:00+05:30}".format,
        lambda day: f"{day.day} {('janvier', 'février')[day.month - 1]} {day.year}",
        lambda day: int(day.timestamp()),
        lambda day: int(day.timestamp()) * 1000,
        lambda day: (day - pd.Timestamp("1899-12-30")).days,
    ],
)
def test_dates(read, date):
    assert_clean(read(text("Date;Close", ";", date)).only())


@pytest.mark.parametrize(
    ("cells", "last"),
    [
        (["1998", "1999", "2000"], "2000-01-01"),
        (["199911", "199912", "200001"], "2000-01-01"),
        (["Nov 1999", "Dec 1999", "Jan 2000"], "2000-01-01"),
        (["5", "100000", "200001"], "1970-01-03T07:33:21"),
    ],
)
def test_years_months_and_counts(read, cells, last):
    series = read("date,close\n" + "".join(f"{cell},{10 + k}\n" for k, cell in enumerate(cells))).only()
    assert series.times.view("datetime64[ns]")[-1] == np.datetime64(last)


@pytest.mark.parametrize(
    ("content", "said"),
    [
        ("Prices, 2024\nExported,2024-03-01\n\n" + text(), "2 other lines above the table"),
        (text() + "\nSource: the exchange\n", "1 lines of text after the table"),
        (text() + text(), "30 repeated rows dropped"),
        (text(""), "time from column 1; prices from column 2"),
        (text("Close"), "prices from 'Close'"),
        (text(",7203"), "prices from '7203'"),
        (text() + ",\n2024-03-01,null\n", "1 entries with no price skipped"),
        (FRAME[::-1].to_csv(index=False), "newest first"),
        (FRAME.sample(frac=1, random_state=0).to_csv(index=False), "put in order"),
        (text("Date,Time,Close", ",00:00,"), "time from 'Date' and 'Time'"),
        (text('Date,"Close\n(USD)"').replace("Close", "Close "), "prices from"),
    ],
)
def test_what_surrounds_the_table_is_set_aside_and_told(read, content, said):
    dataset = read(content)
    assert_clean(dataset.only())
    assert said in dataset.summary
    assert "\n" not in dataset.summary


@pytest.mark.parametrize("names", [["A", "NA"], ["6758", "7203"], ["Müller", "東京"]])
def test_wide_and_long_tables_agree(read, names):
    wide = pd.DataFrame({"date": DAYS, names[0]: PRICES, names[1]: 2 * PRICES})
    long = wide.melt("date", var_name="ticker", value_name="close")
    for frame in (wide, long, long.sort_values("date", kind="stable"), long[["close", "ticker", "date"]]):
        series = read(frame.to_csv(index=False)).series
        assert [one.name for one in series] == names
        for one in series:
            assert_clean(one)
        assert read(frame.to_csv(index=False), columns=(names[1],)).only().name == names[1]


def test_spellings_of_an_asset_are_joined_or_told(read):
    content = "date,asset,close\n2024-01-01,Mü,1\n2024-01-02,Mu\u0308,2\n2024-01-03, Mü,4\n"
    np.testing.assert_allclose(read(content).only().returns, np.log([2, 2]))
    assert "'Mü' and 'mü' are read as two" in read(content + "2024-01-04,mü,4\n2024-01-05,mü,5\n").summary


@pytest.mark.parametrize(
    ("header", "number", "options"),
    [
        ("x", repr, {}),
        ("log_return", repr, {}),
        ("x", lambda r: repr(100 * r), {"percent": True}),
        ("x", lambda r: f"{100 * np.expm1(r)}%", {}),
        ("Return (%)", lambda r: f"{100 * np.expm1(r)}", {}),
        ("x", lambda r: f"{np.expm1(r)}", {"values": "simple"}),
        ("", lambda r: repr(r).replace(".", ","), {}),
    ],
)
def test_returns_without_times(read, header, number, options):
    series = read("\n".join([header, *map(number, RETURNS.tolist())]), **options).only()
    assert series.times is None
    np.testing.assert_allclose(series.returns, RETURNS, rtol=0, atol=1e-14)


def test_prices_with_thousands_marks_are_not_dates(read):
    series = read("close\n" + "".join(f'"{price:,.2f}"\n' for price in PRICES)).only()
    assert series.times is None
    np.testing.assert_allclose(series.returns, RETURNS)


def test_bars_and_regressors_stay_beside_their_returns(read):
    frame = FRAME.assign(High=PRICES * 1.02, Low=PRICES / 1.01, vix=PRICES + 1)[::-1]
    carried = read(frame.to_csv(index=False), regressors=("vix",)).only().carried()
    np.testing.assert_allclose(carried["range"], np.log(1.02 * 1.01))
    np.testing.assert_allclose(carried["vix"], PRICES[1:] + 1)


def test_bad_entries_can_be_skipped_and_are_counted(read):
    dataset = read(with_line(5, "2024-01-08,oops"), skip_bad=True)
    np.testing.assert_allclose(dataset.only().returns, np.diff(np.log(np.delete(PRICES, 4))))
    assert "1 bad entries skipped" in dataset.summary


def test_a_late_listing_without_times_keeps_the_first_row(read):
    late, early = read("a,b\n,0.01\n-0.02,0.03\n0.01,-0.01\n").series
    assert (late.returns.tolist(), early.returns.tolist()) == ([-0.02, 0.01], [0.01, 0.03, -0.01])
