"""Models whose fields are sampled: counts and point patterns."""
