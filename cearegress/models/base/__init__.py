"""What every model shares: results, post-estimation, resampling and saving."""
