"""The words and shapes that tables use for gaps, numbers and times. Public patterns also suit Arrow's RE2."""

import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise

SHEET_ERROR = r"#(?:n/a|n/v|nv|n/d|na|div/0!|value!|wert!|ref!|num!|name\?|null!|spill!|calc!)"
MISSING = (
    r"|[+-]?nan|n/?a|n\.a\.?|n/?d|n\.d\.?|k\.a\.|nat|<na>|\(?null\)?|none|nil|missing|no data|not available|undefined"
    rf"|\\n|[-–—−]+|\?+|\.+|…|\*+|#+|:|{SHEET_ERROR}"
)
YES = frozenset(("yes", "y", "true", "t", "on", "ja", "oui", "si", "sí", "sim", "wahr", "vrai", "verdadero", "1"))
NO = frozenset(("no", "n", "false", "f", "off", "nein", "nee", "non", "não", "falsch", "faux", "falso", "0"))
CURRENCY = r"(?:US|R|A|C|NZ|HK)?\$|[€£¥₹₩₽₺₪฿₫₴¢%‰]|USD|EUR|GBP|CHF|JPY|kr\.?|zł|Kč"

_MONTH_NAMES = (
    "january januar janner janvier enero janeiro gennaio januari",
    "february februar fevrier febrero fevereiro febbraio februari",
    "march marz maerz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maio maggio mei maj",
    "june juni juin junio junho giugno",
    "july juli juillet julio julho luglio",
    "august aout agosto augustus augusti",
    "september septembre septiembre setembro settembre",
    "october oktober octobre octubre outubro ottobre",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dezembro dicembre",
)
_SPELLINGS = {
    (name[:length], month)
    for month, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for length in range(3, len(name) + 1)
}
MONTHS = {spelling: month for spelling, month in _SPELLINGS if spelling != "jui"}  # "jui" starts two French months

_PART_NAMES = {
    "year": "year years yr yyyy yy jahr annee an ano anno jaar ar rok год 年",
    "quarter": "quarter qtr quartal trimestre kwartaal",
    "month": "month months mon mnth mth mo mm monat mois mes mese maand месяц 月",
    "week": "week wk woche kw semaine semana settimana",
    "day": "day days dd dy tag jour dia giorno dag день 日",
    "yearday": "doy dayofyear yday",
    "hour": "hour hours hr hh he hourending stunde heure hora ora uur час",
    "minute": "minute minutes min mn minuto",
    "second": "second seconds sec ss sekunde",
}
TIME_PARTS = {name: part for part, names in _PART_NAMES.items() for name in names.split()}
DATE_WORDS = frozenset(("date", "dates", "datetime", "timestamp", "datum", "fecha", "ds", "datenum", "дата", "日付"))
TIME_WORDS = DATE_WORDS | {
    *("time", "times", "t", "ts", "tout", "epoch", "unix", "unixtime", "utc", "elapsed", "millis", "period", "ms"),
    *("zeit", "uhrzeit", "zeitstempel", "temps", "tiempo", "tempo", "tijd", "tid", "czas", "время", "时间", "yyyymm"),
    "yyyymmdd",
}
ID_WORDS = frozenset(
    ("id", "series", "name", "key", "code", "site", "station", "store", "item", "sensor", "meter", "unit", "run")
)
COUNTER_WORDS = frozenset(("index", "idx", "step", "timestep", "sample", "row", "k"))

_NUMBER = re.compile(
    rf"\(?[-+−]?(?:{CURRENCY})?\s?[-+−]?(?:\d{{1,3}}(?:[,.'’\s]\d{{2,3}})*[,.'’\s]\d{{3}}(?:[.,]\d+)?|\d+(?:[.,]\d*)?"
    rf"|[.,]\d+|inf(?:inity)?)(?:[ed][-+]?\d+)?\s?(?:{CURRENCY})?[-)]?",
    re.IGNORECASE,
)
_HOUR = (
    r"\d{1,2}(?:[:.h]\d\d(?:[:.]\d\d(?:[.,:]\d+)?)?|(?= ?[ap]m))"
    r"\s?(?:[ap]\.?m\.?)?\s?(?:[a-z]{1,4})?\s?(?:[-+]\d\d:?(?:\d\d)?)?"
)
_WORD = r"[^\W\d_]{3,10}\.?"
_DATE = re.compile(
    rf"(?:(?:{_WORD},? )?(?:\d{{1,4}}(?:[-/.年]|\. )\d{{1,2}}(?:[-/.月]|\. )\d{{1,4}}日?|\d{{8}}(?=[t _])"
    rf"|\d{{4}}[-/m年]\d\d?月?|\d\d?[-/]\d{{4}}|\d{{4}}[- ]?[qw]\d\d?|q\d[- /]?\d{{2,4}}|\dq\d{{2,4}})"
    rf"(?:[t ,_]+(?:{_HOUR}|\d{{2,6}}z?)|[-/_ t]\d\d(?:[-:_]\d\d){{2}}(?:\.\d+)?)?|{_HOUR})",
    re.IGNORECASE,
)
_NAMED_DATE = re.compile(
    rf"(?:{_WORD},? )?(?:\d{{1,4}}(?:st|nd|rd|th)?[-./ ]*(?:de )?)?({_WORD})[-/ ',]*(?:de )?\d{{1,4}}"
    rf"(?:(?:st|nd|rd|th)?[-/, ]+\d{{2,4}})?(?:[t ,:]+{_HOUR}(?: \d{{4}})?)?",
    re.IGNORECASE,
)
_YEAR_NAME = re.compile(r"(?:[xyf]|fy|yr|year)?[ _]?(1[5-9]\d\d|2[01]\d\d)(?: \[YR\d{4}\])?", re.IGNORECASE)
# 1.16 kW is no time of day, though 1.16 pm and 1.16 UTC are.
_DECIMAL_MEASURE = re.compile(
    r"\d\d?\.\d\d\s?(?!(?:[ap]m|h|uhr|uur|z|utc|[a-z]{2,3}t|mes?z)$)[a-z]{1,4}", re.IGNORECASE
)
_MISSING = re.compile(MISSING, re.IGNORECASE)


def plain(text: str) -> str:
    """In lower case and without accents."""
    return "".join(c for c in unicodedata.normalize("NFKD", text.casefold()) if not unicodedata.combining(c))


def name_words(name: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", plain(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)))


def time_part(name: str) -> str | None:
    """Which part of a date a column's name says it is: year, month ..."""
    return TIME_PARTS.get("".join(name_words(name)))


def names_time(name: str) -> bool:
    return time_part(name) is not None or not TIME_WORDS.isdisjoint(name_words(name))


def period_labels(names: Sequence[str]) -> dict[str, str]:
    """Those of a header's names that are years or dates, each with its period; none unless there are three."""
    years = {name: found[1] for name in names if (found := _YEAR_NAME.fullmatch(name))}
    steps = {int(later) - int(earlier) for earlier, later in pairwise(years.values())}
    if len(years) > 2 and (min(steps) > 0 or max(steps) < 0) and (len(steps) == 1 or steps <= {1, 2, 5, 10}):
        return years
    dates = {name: name for name in names if cell_kind(name) == "date" and not re.fullmatch(_HOUR, name, re.I)}
    packed = [name for name in names if re.fullmatch(r"(?:19|20)\d\d[0-5]\d(?:[0-3]\d)?", name)]
    dates = dates or {name: name for name in packed if packed == sorted(set(packed))}
    return dates if len(dates) > 2 else {}


@lru_cache(maxsize=4096)
def cell_kind(cell: str) -> str:
    """What a trimmed cell looks like: gap, number, date or text. Only a table's layout is judged by this."""
    if len(cell) > 60:
        return "text"
    if _MISSING.fullmatch(cell):
        return "gap"
    if _NUMBER.fullmatch(cell):
        return "number"
    if _DECIMAL_MEASURE.fullmatch(cell):
        return "text"
    named = _NAMED_DATE.fullmatch(cell) or re.fullmatch(rf"\d{{4}}[-/ ]?{_WORD}", cell)
    if _DATE.fullmatch(cell) or (named and any(word in MONTHS for word in name_words(cell))):
        return "date"
    return "text"
