"""The package's one error and one warning."""


class InputError(ValueError):
    """Bad input. The message names the column, the row and the remedy."""


class FanovaWarning(UserWarning):
    """Something was dropped, approximated or did not converge. The message names the remedy."""
