"""Messages for users: warnings about guesses, and formatted values."""
