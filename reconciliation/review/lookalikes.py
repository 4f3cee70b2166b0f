"""Columns that are one column under two names. They would not be tied, and nothing else would show it."""

import re
from collections.abc import Collection, Iterator
from itertools import product
from typing import NamedTuple

from reconciliation.data.layout import Layout
from reconciliation.review.label_samples import SAMPLED_LABELS, LabelSample
from reconciliation.review.samples import Samples, unshared_columns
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
_ENDS = (  # of a flow, whose places have the same labels
    {"from", "origin", "orig", "source", "sender", "departure", "exporter", "home", "von"},
    {"to", "destination", "dest", "target", "receiver", "arrival", "importer", "away", "nach"},
)
_NOT_COUNTED_TO = 1000  # codes that start this high are not just a count from 1 or 101


class Lookalike(NamedTuple):
    text: str
    is_in_doubt: bool  # whether two different things often look so


def find_lookalikes(
    first: Layout, second: Layout, layouts: Collection[Layout], samples: Samples
) -> Iterator[Lookalike]:
    """Describe each pair of columns, one of each table, that have different names and largely the same labels."""
    for first_key, second_key in product(unshared_columns(first, second), unshared_columns(second, first)):
        if any({first_key, second_key} <= set(layout.labels) for layout in layouts):
            continue  # a table with both, such as flows by origin and destination, shows that they are two
        first_name = first.names[first_key]
        second_name = second.names[second_key]
        if name_opposite_ends(first_name, second_name):
            continue
        if samples.holds_numbers(first, first_key) and samples.holds_numbers(second, second_key):
            if _name_different_things(first_name, second_name):
                continue  # which spares reading the columns again
            common = _common_labels(samples.numbers(first, first_key), samples.numbers(second, second_key))
            are_same = are_same_codes(first_name, second_name, common)
        else:
            common = _common_labels(samples.labels(first, first_key), samples.labels(second, second_key))
            are_same = any(map(_is_distinctive, common))
        if are_same:
            text = (
                f"`{first_name}` in {first.table} and `{second_name}` in {second.table} hold largely the same labels "
                f"({listed(map(shown, common), 3)}), but only columns of one name are tied. "
                f"Set `rename: {{{second_name}: {first_name}}}` for {second.table}. "
                "If they are different things, list the ties under `agree`."
            )
            yield Lookalike(
                text, _are_grades(first_name, second_name, common) or _are_qualified_apart(first_name, second_name)
            )


def name_opposite_ends(first_name: str, second_name: str) -> bool:
    """Say whether two names are such as `origin` and `destination`, or `ship from` and `ship to`."""
    words = [set(words_of(name).split()) for name in (first_name, second_name)]
    return any(words[0] & starts and words[1] & ends for starts, ends in (_ENDS, _ENDS[::-1]))


def _are_grades(first_name: str, second_name: str, labels: Collection[str]) -> bool:
    """Many things are graded A, B and C, unless both names say what they are."""
    return all(len(label) == 1 for label in labels) and not (
        kind_of(first_name) and kind_of(first_name) == kind_of(second_name)
    )


def _are_qualified_apart(first_name: str, second_name: str) -> bool:
    """`plant country` and `billing country` are both countries, but seldom the same."""
    (*first_words, first_noun), (*second_words, second_noun) = (
        words_of(name).split() or [""] for name in (first_name, second_name)
    )
    is_generic = first_noun in ("id", "code", "name", "no", "nr", "number", "key") or bool(_GROUPING.search(first_noun))
    return (
        first_noun == second_noun
        and not is_generic
        and bool(first_words)
        and bool(second_words)
        and first_words != second_words
    )


def are_same_codes(first_name: str, second_name: str, common: Collection[str]) -> bool:
    """Say whether two columns share these whole numbers for a reason. Stores and items can both count from 1."""
    numbers = sorted(int(label) for label in common if label.isascii() and label.isdigit() and len(label) < 100)
    if not numbers or len(numbers) < len(common):
        return False
    if kind_of(first_name) and kind_of(second_name):
        return not _name_different_things(first_name, second_name)
    if all(number % 5 == 0 for number in numbers):
        return False
    is_scattered = 2 < len(numbers) < SAMPLED_LABELS / 2 and numbers[-1] - numbers[0] > 10 * len(numbers)
    starts_high = len(numbers) > 1 and numbers[0] > _NOT_COUNTED_TO + 1
    return is_scattered or starts_high


def kind_of(name: str) -> str | None:
    """Tell from a column's name what it identifies: `MATNR` an item, but `item_group` nothing certain."""
    words = words_of(name)
    if _GROUPING.search(words):
        return None
    for kind, usual_names in _KINDS.items():
        if re.search(rf"(?<![a-z])(?:{usual_names})", words):
            return kind
    return None


def _name_different_things(first_name: str, second_name: str) -> bool:
    first_kind = kind_of(first_name)
    second_kind = kind_of(second_name)
    return first_kind is not None and second_kind is not None and first_kind != second_kind


def _is_distinctive(label: str) -> bool:
    """Say whether a label is more than a flag or a number, which any two columns can have in common."""
    is_number = label.replace(".", "").lstrip("-").isdigit()
    return not is_number and label.lower() not in _FLAGS


def _common_labels(first: LabelSample, second: LabelSample) -> list[str]:
    """List the labels in common, if they are most of the smaller column's and a quarter of the larger one's."""
    # A full sample says nothing of labels with higher hashes than its own.
    cutoff = min(max(sample) if len(sample) == SAMPLED_LABELS else 2**64 for sample in (first, second))
    first_hashes = {label_hash for label_hash in first if label_hash <= cutoff}
    second_hashes = {label_hash for label_hash in second if label_hash <= cutoff}
    common = sorted(first[label_hash] for label_hash in first_hashes & second_hashes)
    fewer, more = sorted([len(first_hashes), len(second_hashes)])
    return common if len(common) > _LARGELY * fewer and len(common) >= more / 4 else []
