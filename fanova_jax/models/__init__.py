"""The public models and their fits, which only join the parts."""
