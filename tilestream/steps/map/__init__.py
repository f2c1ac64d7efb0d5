"""Apply your own Python function to each tile."""

PYTHON_ONLY = True
