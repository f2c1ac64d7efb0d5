"""What steps share. No step imports another."""
