"""Blockwise Metropolis for a few hyperparameters."""
