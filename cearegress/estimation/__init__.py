"""What an estimator supplies, and the machinery that every model builds on it."""
