"""What the tables hold: their columns, periods and classes. Start at `intake.py`."""
