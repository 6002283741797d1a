"""Summaries and records of results. Numbers are formatted here and nowhere else."""
