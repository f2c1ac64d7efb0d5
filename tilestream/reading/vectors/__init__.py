"""Vector features, as masks and zones."""
