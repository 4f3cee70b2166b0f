"""What a run tells people: `summary.py` on the terminal, and `release.py` as one self-contained HTML page."""
