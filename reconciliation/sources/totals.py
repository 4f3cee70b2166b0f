"""Knows the words by which spreadsheets and reports name a sum, in the languages that they come in."""

import re

WORDS = (
    "(?:grand |sub-? ?)?total(?:s|e|en|es|t)?|sous-total|(?:eind|sub)?totaal|sum|summe|somme|suma|soma|somma|summa"
    "|zwischensumme|gesamt(?:summe|ergebnis)?|ergebnis|result(?:at|ado|aat)?|résultat|risultato|wynik|razem|výsledek"
    "|celkem|eredmény|összesen|tulos|yhteensä|sonuç|toplam|результат|итого?|всего|all|overall|aggregated?"
    "|合计|合計|总计|總計|総計|小计|小計|汇总|集計|结果|結果|합계|총합계|요약|결과"
)
TOTAL_LIKE = rf"(?i)^[\s(<\[*_]*(?:{WORDS})(?:$|[\s:)>\]*_])|[\s(_-](?:{WORDS})[\s:)]*$"


def is_total(label: str) -> bool:
    """Say whether a label begins or ends with such a word, as `Toys Total` does."""
    return bool(re.search(TOTAL_LIKE, label))


def is_symbol(label: str) -> bool:
    """Say whether a label is a mere sign, such as `*`, `--` or `Σ`, as reports put in the place of a word for a sum."""
    return bool(re.fullmatch(r"[\W_Σ]+", label))
