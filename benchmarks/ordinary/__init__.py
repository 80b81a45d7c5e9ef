"""W7: ordinary data with the defaults, from the file to the report, beside mgcv."""
