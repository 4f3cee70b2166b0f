"""Columns that are one column under two names. They would not be tied, and nothing else would show it."""

import re
from collections.abc import Collection, Iterator
from itertools import product

from reconciliation.data.layout import Layout
from reconciliation.review.label_samples import SAMPLED_LABELS, LabelSample
from reconciliation.review.samples import Samples
from reconciliation.text import listed, shown, words_of

_LARGELY = 0.5
_FLAGS = {"yes", "no", "y", "n", "true", "false"}
_KINDS = {
    "item": r"item|material|matnr|sku|artic[lo]|artikel|artículo|produ[ckit]|part|ean|upc|gtin|asin|plu\b",
    "place": r"store|shop|site|loca[lt]|plant|werk|branch|filiale|outlet|warehouse|magasin|tienda|\bdc\b",
    "customer": r"customer|client|account|kunde|kunnr",
    "supplier": r"supplier|vendor|lieferant|lifnr",
}
_GROUPING = re.compile(r"group|gruppe|class|categor|famil|type|line|size")
_NOT_COUNTED_TO = 1000  # codes that start this high are not just a count from 1 or 101


def kind_of(name: str) -> str | None:
    words = words_of(name)
    found = (kind for kind, usual in _KINDS.items() if re.search(rf"(?<![a-z])(?:{usual})", words))
    return None if _GROUPING.search(words) else next(found, None)


def are_unlike(first: str, second: str) -> bool:
    """By their names."""
    return None not in (kinds := {kind_of(first), kind_of(second)}) and len(kinds) == 2


def are_same_codes(first: str, second: str, common: Collection[str]) -> bool:
    """Whether two columns share these whole numbers for a reason. Stores and items can both count from 1."""
    numbers = sorted(int(label) for label in common if label.isascii() and label.isdigit() and len(label) < 100)
    if len(numbers) < len(common) or not numbers or are_unlike(first, second):
        return False
    if kind_of(first) and kind_of(first) == kind_of(second):
        return True
    is_round = all(number % 5 == 0 for number in numbers)
    is_scattered = 2 < len(numbers) < SAMPLED_LABELS / 2 and numbers[-1] - numbers[0] > 10 * len(numbers)
    return not is_round and (is_scattered or (len(numbers) > 1 and numbers[0] > _NOT_COUNTED_TO + 1))


def find_lookalikes(first: Layout, second: Layout, samples: Samples) -> Iterator[str]:
    for left, right in product(samples.own_columns(first, second), samples.own_columns(second, first)):
        names = first.names[left], second.names[right]
        are_numbers = samples.holds_numbers(first, left), samples.holds_numbers(second, right)
        if all(are_numbers):
            if are_unlike(*names):
                continue
            common = _common_labels(samples.numbers(first, left), samples.numbers(second, right))
            is_one = are_same_codes(*names, common)
        else:
            common = _common_labels(samples.labels(first, left), samples.labels(second, right))
            is_one = not all(
                label.lower() in _FLAGS or label.replace(".", "").lstrip("-").isdigit() for label in common
            )
        if is_one:
            yield (
                f"`{names[0]}` in {first.table} and `{names[1]}` in {second.table} hold largely the same labels "
                f"({listed(map(shown, common), 3)}), but only columns of one name are tied. "
                f"Set `rename: {{{names[1]}: {names[0]}}}` for {second.table}. "
                "If they are different things, list the ties under `agree`."
            )


def _common_labels(first: LabelSample, second: LabelSample) -> list[str]:
    """The labels in common, if they are most of either column's."""
    reach = min(max(sample) if len(sample) == SAMPLED_LABELS else 2**64 for sample in (first, second))
    fewer, more = sorted(({code for code in sample if code <= reach} for sample in (first, second)), key=len)
    common = sorted(first[code] for code in fewer & more)
    return common if len(common) > _LARGELY * len(fewer) and len(common) >= len(more) / 4 else []
