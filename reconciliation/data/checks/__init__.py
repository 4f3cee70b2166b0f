"""The checks that every input gets."""
