"""Holds what the Makefile and docker-compose.yaml run, none of which is in the wheel. Start at `demo.py`."""
