"""Point patterns as counts in cells, and back."""
