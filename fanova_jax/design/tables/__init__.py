"""Files and frames as one pandas table."""
