"""Gaussian responses, with every effect integrated out."""
