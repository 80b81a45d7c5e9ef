"""The answers of a joint model of several types of point."""
