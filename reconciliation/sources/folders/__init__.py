"""Which files in a folder are a table's rows, as the tools that write such folders mean it."""
