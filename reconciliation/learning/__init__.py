"""From past errors to weights, corrections and quantiles. Like the solvers, this sees arrays and never files."""
