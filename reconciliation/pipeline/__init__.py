"""The run folder and the five stages, which run alike from the command line, in Airflow and on a spot instance.

Start at `stages.py`. `runs.py` is the run folder, and most other files are the work of one stage.
"""
