"""A result's arrays and tables in other formats."""
