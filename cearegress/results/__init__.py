"""What every result can do: tables, plots, reports, pooling and saving."""
