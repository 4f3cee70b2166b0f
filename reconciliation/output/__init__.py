"""Writing the reconciled tables, and proving them right. Start at `write.py`."""
