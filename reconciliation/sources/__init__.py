"""From delivered files to checked batches of rows."""
