"""Ties: two tables must agree on each key that they share, as SKUs and their group do in each week.

Start at `matching.py`, which defines a `Tie`, and then read `building.py`, which runs steps 2 to 8. No step changes a
tie: each gives a new one.

1. `meanings.py` makes the tables mean the same by a label, and settles fiscal against civil periods. Where the numbers
   must decide that, it asks `fiscal_fit.py`.
2. `pairs.py` lists the pairs of tables. `pairings.py` says on which columns each pair is tied, and `divisions.py` by
   which periods. `horizons.py` keeps a table without time from being tied to two spans of days.
3. `matching.py` lines up the keys of the two sides, and leaves out the periods that one side covers only in part.
4. `to_date.py` ties such a period after all if it has begun, by counting the sales so far.
5. `horizons.py` leaves out the keys that would be estimated from shares of weeks, where a third table links them.
6. `missing.py` finds the rows that a table lacks, and `ragged.py` fills them in from the tables that have them.
7. `implied.py` drops a tie that the earlier ones imply. `twins.py` spares that work for tables that are alike.
8. `over_time.py` gives the periods of a stock or a mean the shares with which they really count.
9. `sets.py` presents what is left as sets of constraints, and `untied.py` describes the keys that they leave out.
"""
