"""Estimators for censored outcomes: arrays in, arrays out, under batches of case weights."""
