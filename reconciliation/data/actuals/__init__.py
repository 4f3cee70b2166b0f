"""What really sold. Start at `loading.py`, which reads the actuals into the `Actuals` of `sales.py`.

`demand.py` makes of those what past forecasts are judged by.
"""
