"""`python -m fanova_jax` is the `fanova` command."""

import sys

from fanova_jax.cli import main

if __name__ == "__main__":
    sys.exit(main())
