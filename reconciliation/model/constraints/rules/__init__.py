"""Rules: for each key, a sum of terms must equal a number or other terms, or lie on one side of them.

Start at `sets.py`. `terms.py` gives each term its keys, `keys.py` says for which keys the rule holds, and
`sales.py` counts the sales so far.
"""
