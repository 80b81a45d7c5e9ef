"""Whether to trust a fit: its chains, and its approximations."""
