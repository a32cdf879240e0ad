"""The errors that a user can act on. The command line prints them without a traceback."""

from collections.abc import Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """A file, setting or argument is wrong. Each line names one, and the cause."""


class NumericalError(ValueError):
    """A computation broke down: a factorisation failed, or learning diverged."""


@contextmanager
def naming(source: object) -> Iterator[None]:
    """Make every error that a user can act on start with ``source``, usually a file's path."""
    try:
        yield
    except OSError as error:
        raise InputError(f"{error.filename or source}: {error.strerror or error}") from error
    except (InputError, NumericalError) as error:
        if str(error).startswith(f"{source}:"):
            raise
        raise type(error)(f"{source}: {error}") from error
