"""The data beside data simulated from the model."""
