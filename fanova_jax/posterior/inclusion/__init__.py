"""Whether a term is there at all."""
