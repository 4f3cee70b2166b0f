"""What really sold. Start at `loading.py`, which reads the actuals into the `Actuals` of `sales.py`."""
