"""Pictures of results, and the HTML page."""
