"""The stages, over a run folder. They run alike from the command line, in Airflow and on a spot instance."""
