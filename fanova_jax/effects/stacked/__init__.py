"""The default sampler's form of a Gaussian model: independent rows, and tables for one program."""
