"""Tables that are tied row by row, as two teams at one grain are. `data/merging.py` chooses them.

1. `matching.py` gives each row the numbers of its partners, and `describing.py` puts their tie in words.
2. `classes.py` says which classes are merged. The solver sees only the first table's, under the constraints of all.
3. `rows.py` merges each row with its partners, alike in every table. So all get the very same value.
"""
