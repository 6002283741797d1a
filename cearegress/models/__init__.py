"""The model families, and the base that they share."""
