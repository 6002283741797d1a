"""Intervals, tests and resampling for estimates that come from any model."""
