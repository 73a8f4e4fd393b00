"""The errors that reach a user as one message, not a traceback."""


class InputError(ValueError):
    """Bad data, flags or files. The command line ends with status 2."""


class SearchFailed(RuntimeError):
    """The input was sound but the run could not finish. The command line ends with status 1."""
