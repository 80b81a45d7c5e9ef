"""From answers to figures and the report."""
