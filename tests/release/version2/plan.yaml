name: retail
weighting: learned
all_zero: spread
tables:
  demand: {path: "{snapshot}/demand.csv", band: [high]}
  ops: {path: "{snapshot}/ops.csv"}
  finance: {path: "{snapshot}/finance.csv", value: revenue}
lookups:
  - {path: catalog.csv, key: sku}
agree:
  - [demand, ops]
  - {tables: [demand, finance], factor: {demand: price}}
overrides:
  - {table: demand, where: {sku: kite}, at_most: 55}
actuals: {path: sales.csv, to_date: true}
output: {whole_units: true, quantiles: [0.1, 0.9]}
