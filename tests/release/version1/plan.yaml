# With out/, this was stored by format 1. Every later version must open both as they are: never regenerate them.
# The report is stored without its chart library, to keep it small.
format: 1
name: version1
value: units
weighting: relative
tables:
  weekly: {path: weekly.csv, upper: capacity}
  daily: {path: daily.csv, importance: 100, ignore: [model]}
agree:
  - {tables: [weekly, daily], by: [group, week], unmatched: skip}
lookups:
  - {path: catalog.csv, key: sku}
overrides:
  - {table: weekly, where: {sku: yoyo}, total: 12}
