"""Labels, and a formula's functions, in a form that any later release can open."""
