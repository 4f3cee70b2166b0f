"""Is this the problem that the user meant? One check a file."""
