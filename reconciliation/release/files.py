"""Where things are inside a release."""

MANIFEST = "manifest.json"
REPORT = "report.html"
CONSTRAINTS = "constraints"
MULTIPLIERS = f"{CONSTRAINTS}/multipliers.npz"
TOTALS = f"{CONSTRAINTS}/totals.npz"
