"""How the library tells users that something needs their attention."""

import warnings


class AwaWarning(UserWarning):
    """The category of every warning from awa-torch."""


def warn(message: str) -> None:
    warnings.warn(message, AwaWarning, stacklevel=3)


def describe(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}"
