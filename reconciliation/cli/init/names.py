"""Reads what a column's name says, in the words of forecasting tools, ERP systems and planners."""

import re
from enum import IntEnum

from reconciliation.text import words_of


class Merit(IntEnum):
    """Says how likely a column of numbers is to be the forecast, from least to most."""

    ATTRIBUTE = 0  # a price, a pack size, a rate
    BAND = 1  # a quantile or an interval's end
    PAST = 2  # last year's, or the actuals
    MONEY = 3
    UNKNOWN = 4
    QUANTITY = 5
    POINT = 6  # what a tool calls its point forecast


def _any_of(words: str) -> re.Pattern[str]:
    """Match any of these alternatives, where no letter stands directly before or after it."""
    return re.compile(rf"(?<![^\W\d])(?:{words})(?![^\W\d])")


_POINT = re.compile(r"yhat1?|\.?mean|point forecast|predicted mean|forecast value|fcst mean|mean forecast")
_MEDIAN = _any_of(r"median|[pq] ?50(?!\d)|(?<![\d.])0[.,]50?(?!\d)")
_QUANTILE = _any_of(
    r"lo|hi|low|high|lower|upper|[lu]cl|quantile|percentile|[pq] ?\d\d+|p ?\d|^0[.,]\d+$|untere?|obere?|best case"
    r"|worst case|optimistic|pessimistic"
)
# The first that matches counts, so that `Unit Price` is an attribute and not a quantity.
_WORDS_BY_MERIT = {
    Merit.BAND: _any_of(
        _QUANTILE.pattern + r"|[lu][bc]l?|min|max|std|stdev|sd|se|sigma|ci|pi|interval|bound|confidence|error|q ?\d"
    ),
    Merit.ATTRIBUTE: _any_of(
        r"\w*(?:price|preis)|prix|precio|prezzo|preço|prijs|asp|aur|msrp|rrp|costs?|cogs|kosten|coût|pack|packsize|size"
        r"|per|factor|weight|gewicht|margin|rate|share|ratio|index|rank|pct|percent|growth|change|variance|var|vs|delta"
        r"|diff|yoy|lead|stock|bestand|hand|inventory|moq|reorder|capacity|discount|w?s?mape|mae|rmse|bias|accuracy"
        r"|trend|seasonal\w*|terms|holidays?|flag|is|horizon|step|lag|.*%.*"
    ),
    Merit.PAST: _any_of(
        r"l+y|py|ytd|[ny] 1|last|prior|prev|previous|old|actuals?|act|history|hist|sold|shipped|^y$|vorjahr\w*|vj|ist"
        r"|réel|anterior|précédente?"
    ),
    Merit.MONEY: _any_of(r"revenue|rev|turnover|\w*umsatz|\w*wert|ca|gmv|eur|usd|gbp|chf|dollars?|importe|.*[$€£¥].*"),
    Merit.QUANTITY: re.compile(
        r"unit|qty|quantit|forecast|fcst|demand|volume|predict|menge|prognos|absatz|stück|prévision|cantidad|unidades"
        r"|pron[oó]stico|previs|budget|plan(?![a-z])|pieces|pcs|eaches"
    ),
}
_VAGUE_MONEY = _any_of(r"value|amount|sales|net")
_IDENTIFIER = _any_of(
    r"id|no|nr|num|code|key|sku|item|store|shop|site|ean|upc|gtin|number|\w*nummer|version|material|matnr|article|artikel"
    r"|product|plant|werk|location|customer|dept|department|class|category|group|region|channel|.*#.*"
)


def merit_of(name: str) -> Merit:
    """Rate a column by its name: `yhat` is above `Qty`, which is above `Revenue`, `LY Units`, `P90` and `Price`."""
    words = words_of(name)
    if _POINT.fullmatch(words):
        return Merit.POINT
    if _MEDIAN.search(words):
        return Merit.QUANTITY
    for merit, pattern in _WORDS_BY_MERIT.items():
        if not pattern.search(words):
            continue
        if merit == Merit.QUANTITY and re.search(r"\b(value|amount)\b", words):
            return Merit.UNKNOWN  # `Demand Value` may be money
        return merit
    return Merit.UNKNOWN


def names_a_quantile(name: str) -> bool:
    """Tell whether a name is that of a quantile of the forecast. A minimum is not, nor is a quantile of a price."""
    words = words_of(name)
    if any(_WORDS_BY_MERIT[merit].search(words) for merit in (Merit.ATTRIBUTE, Merit.PAST, Merit.MONEY)):
        return False
    return bool(_QUANTILE.search(words) or _MEDIAN.search(words))


def says_which_quantile(name: str) -> bool:
    """Tell whether a name is that of a column of levels, such as 0.1, 0.5 and 0.9. Forecast hubs call it the last."""
    return bool(re.fullmatch(r"(?:quantile?|per[cz]entile?)(?: level)?|output type id", words_of(name)))


def is_identifier(name: str) -> bool:
    """Tell whether a name is that of a code. `Item No` is, and `Item Qty` and `No of units` are not."""
    words = words_of(name)
    if not _IDENTIFIER.search(words):
        return False
    if re.search(r"\b(id|code|key|no|nr|version)\.?$", words):
        return True
    return merit_of(name) == Merit.UNKNOWN and not _VAGUE_MONEY.search(words)
