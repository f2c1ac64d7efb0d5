"""From paths, patterns, URLs, folders and archives to files."""
