"""The figures of a fit. Each returns a Matplotlib figure and changes no global setting."""
