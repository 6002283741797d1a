"""A whole evaluation from a plan. This layer orders the library's steps, and estimates nothing."""
