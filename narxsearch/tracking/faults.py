"""What an error of MLflow's client says about the store, and so whether to ask again."""

import re

# MLflow passes on no status code but in the text of its errors.
BUSY = re.compile(
    r"(code|too many) (429|50[234])\b|\b(429|50[234]) (Client|Server) Error"
    r"|REQUEST_LIMIT_EXCEEDED|RESOURCE_EXHAUSTED|TEMPORARILY_UNAVAILABLE|database is locked"
)
DENIED = re.compile(r"\bcode 40[13]\b|\b40[13] Client Error|^(UNAUTHENTICATED|PERMISSION_DENIED)\b")
CREDENTIALS = (
    "The server refuses access: check MLFLOW_TRACKING_USERNAME and MLFLOW_TRACKING_PASSWORD, or MLFLOW_TRACKING_TOKEN."
)


def cause(error: BaseException) -> BaseException:
    """Return the network fault behind an error, or the error itself if there is none."""
    while (earlier := error.__context__) and not isinstance(error, ConnectionError | TimeoutError):
        if not (isinstance(earlier, OSError) or type(earlier).__module__.startswith("urllib3")):
            break
        error = earlier
    return error


def is_busy(error: BaseException) -> bool:
    """Return whether a server answered that it is overloaded or restarting."""
    return bool(BUSY.search(str(error)))


def is_denied(error: BaseException) -> bool:
    """Return whether a server answered 401 or 403."""
    return bool(DENIED.search(str(error)))
