"""What the Makefile and docker-compose.yaml run. None of it is in the wheel."""
