"""What the name of a column says about its content, in the languages that exports come in."""

import re
import unicodedata

_WORDS = {
    "return": "return returns logreturn logreturns logret ret rendite rendement "
    "rendimiento retorno rendimento 收益率",
    "adjusted": "adjclose adjustedclose closeadj adjusted adjclosing "
    "closeadjusted cierreajustado clotureajustee",
    "close": "close closelast closeprice closingprice closing schluss schlusskurs "
    "cloture fermeture cierre fechamento "
    "chiusura slot slotkoers zamkniecie kapanis kapanıs закрытие 收盘 收盘价 終値 종가 settle settlement c",
    "price": "price prices last lastprice pxlast kurs preis zuletzt letzter "
    "dernier cours prix precio ultimo preco "
    "prezzo koers simdi fiyat цена 价格 nav mid",
    "high": "high highprice hoch hochstkurs tageshoch haut plushaut maximo maxima "
    "massimo yuksek hoog najwyzszy макс 最高 最高价 高値 h",
    "low": "low lowprice tief tiefstkurs tagestief bas plusbas minimo "
    "minima dusuk laag najnizszy мин 最低 最低价 安値 l",
    "open": "open openprice erster eroffnung ouverture ouv apertura "
    "abertura acılıs otwarcie откр 开盘 开盘价 始値 o",
    "volume": "volume vol volumen tickvol wolumen hacim объем 成交量 出来高",
    "variance": "realisedvariance realizedvariance rv rv5",
    "day": "date day dates datum fecha data dato tarih дата 日期 日付 날짜 observationdate tradedate",
    "time": "time timestamp datetime opentime ts unix epoch zeit uhrzeit "
    "heure hora ora czas время 时间 時刻 t",
    "asset": "asset symbol ticker instrument security name code isin ric pair "
    "sym productid instrumentid securityid contract permno id wertpapier actif activo ativo 代码",
}
_ROLES = {word: role for role, words in _WORDS.items() for word in words.split()}
_OVER_MANY_ROWS = {
    "cum",
    "cumul",
    "cumulative",
    "cumulated",
    "cumlog",
    "cumulativelog",
    "ytd",
    "mtd",
    "rolling",
}
"""A return with such a word before it is not that of its own row."""
SERIES_ROLES = ("return", "adjusted", "close", "price")
"""In order of preference."""


def fold(name: str) -> str:
    """A name without its case, accents, punctuation, or a unit in brackets."""
    name = unicodedata.normalize("NFKD", re.sub(r"(?<=\S)\s*[(\[].*[)\]]\s*$", "", name).casefold())
    return unicodedata.normalize("NFC", "".join(c for c in name if c.isalnum()))


def role(name: str) -> str | None:
    """What a column with this name holds, such as "close" or "day". None if the name says nothing."""
    return _ROLES.get(fold(name))


def is_id(name: str) -> bool:
    """Whether a name is that of a serial number, such as `trade_id`, `tradeId` or `sequence`."""
    return bool(
        re.search(
            r"(?i:(^|[\W_])id|^(trade|order|update)id|(^|[\W_])seq(uence)?(_?n\w*)?)$|[a-z]I[dD]$", name
        )
    )


def split_roles(names: list[str]) -> list[tuple[str, str | None]]:
    """The asset and the role in each name, such as `AAPL.Close`. A wide table's names have no role."""
    pairs: list[tuple[str, str | None]] = []
    for name in names:
        found = re.fullmatch(r"(.+?)[._ ]+((?:adj[._ ]*)?\w{3,})", name, re.IGNORECASE)
        if found and fold(found[1]) in _OVER_MANY_ROWS and role(found[2]) == "return":
            pairs.append(("", None))
        elif role(name) is None and found and role(found[2]) not in (None, "day", "time", "asset"):
            pairs.append((found[1], role(found[2])))
        else:
            pairs.append(("", role(name)))
    # One letter is a ticker, unless the letters of a whole bar are there.
    if not {"o", "h", "l", "c"} <= set(map(fold, names)):
        pairs = [
            ("", None) if len(name) == 1 and name.isascii() else pair
            for name, pair in zip(names, pairs, strict=True)
        ]
    return pairs
