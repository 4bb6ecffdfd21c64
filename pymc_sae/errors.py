"""The package's errors and warnings."""


class SAEError(Exception):
    """Base class of every error that the package raises on purpose."""


class DataError(SAEError, ValueError):
    """A table, file, formula or argument cannot be used. The message says why."""


class SAEWarning(UserWarning):
    """Base class of every warning that the package gives."""


class DataWarning(SAEWarning):
    """The input was usable, but something in it deserves a look."""


class ConvergenceWarning(SAEWarning):
    """The draws failed a convergence check, so results from them are not fit to publish."""


class ModelWarning(SAEWarning):
    """A model check or a model comparison may mislead."""
