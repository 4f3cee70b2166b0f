"""Spellings of time, and calendars."""
