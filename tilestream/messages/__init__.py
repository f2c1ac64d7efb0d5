"""What users are told: guesses, and values in words."""
