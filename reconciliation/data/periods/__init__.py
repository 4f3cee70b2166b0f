"""Works out which days a table's periods stand for. Start at `columns.py`, which reads a table's time columns.

`divisions.py` says how days fall into periods, with `fiscal.py` for fiscal calendars and `weeks.py` for weeks that are
cut at a month's end. `spans.py` finds the days that a table covers, `calendars.py` joins lookups by period, and
`guessing.py` recognises time columns that the plan does not name. A day is an ordinal throughout.
"""
