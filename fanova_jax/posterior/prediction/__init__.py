"""Draws at new rows and new sites."""
