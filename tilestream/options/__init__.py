"""Options that are declared once, for Python, the command line and YAML."""
