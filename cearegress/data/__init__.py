"""From a table of patients and formulas to validated arrays."""
