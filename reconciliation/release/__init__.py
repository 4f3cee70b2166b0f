"""Writing, validating, publishing and reading releases."""
