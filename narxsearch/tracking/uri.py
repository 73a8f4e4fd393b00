"""Tracking URIs: which one to use, and how to show one without its secrets."""

import os
import re
from importlib.metadata import entry_points, version
from pathlib import Path
from urllib.parse import quote, unquote, urlsplit

from narxsearch.errors import InputError

HIDDEN = "***"
SQLITE = "sqlite:///"
DEFAULT_STORE = "mlflow.db"
ARTIFACTS_FOLDER = "mlartifacts"
SERVER_SCHEMES = ("http", "https")
DATABASE_SCHEMES = ("postgresql", "mysql", "mssql")
# Whether a SQLite URI's path is percent-encoded. SQLAlchemy 2.0, which older MLflow needs, takes it as it is.
ENCODED_PATHS = not version("sqlalchemy").startswith("2.0.")

# Up to the last @, since people paste passwords without escaping them. A server's user name may be a token.
_CREDENTIALS = re.compile(r"^((?:[\w+.-]+://)?)(.*)@", re.DOTALL)
_SECRET_OPTION = re.compile(
    r"([?&;](?!passfile=|sslkey=|require_auth=)[^=&;]*(?:pass|pwd|token|secret|key|sig|auth|cred|odbc)[^=&;]*=)([^&]*)",
    re.IGNORECASE,
)


def resolve_uri(flag: str | None) -> str:
    """Return `flag`, else MLFLOW_TRACKING_URI, else ./mlflow.db. A redacted URI gets its secret back."""
    uri = (flag or os.environ.get("MLFLOW_TRACKING_URI") or DEFAULT_STORE).strip()
    if uri.startswith(SQLITE):
        return _sqlite_uri(uri)
    if "://" not in uri and uri.endswith((".db", ".sqlite", ".sqlite3")):
        return _sqlite_uri(SQLITE + _escaped(os.path.expanduser(uri)))
    scheme = uri.partition(":")[0].partition("+")[0]
    if scheme in SERVER_SCHEMES or scheme in DATABASE_SCHEMES:
        uri = _with_secret(uri) if HIDDEN in uri else uri
        if scheme in SERVER_SCHEMES and not _names_a_host(uri):
            raise InputError(
                f"The tracking URI {redact(uri)} has no valid host and port. "
                "In a password, write / as %2F, ? as %3F and # as %23."
            )
        return uri
    if scheme == "databricks" or scheme in entry_points(group="mlflow.tracking_store").names:
        return uri
    raise InputError(
        f"The tracking URI {redact(uri)} is neither an MLflow server (http://HOST:PORT) "
        "nor a database (sqlite:///FILE.db, postgresql://...)."
    )


def is_database(uri: str) -> bool:
    """Return whether `uri` names a SQL database, SQLite too."""
    return uri.partition(":")[0].partition("+")[0] in ("sqlite", *DATABASE_SCHEMES)


def redact(uri: str) -> str:
    """Return `uri` with its password and tokens hidden, and the user name if that may be one of them."""
    if _credentials(uri):
        uri = _CREDENTIALS.sub(rf"\g<1>{HIDDEN}@", uri)
    return _SECRET_OPTION.sub(rf"\g<1>{HIDDEN}", uri)


def scrub(text: str, uri: str) -> str:
    """Return `text`, such as an error's message, without any of the secrets in `uri`."""
    credentials = _credentials(uri)
    secrets = [credentials, credentials.partition(":")[2], *(value for _, value in _SECRET_OPTION.findall(uri))]
    forms = {form for secret in secrets if secret for form in (secret, unquote(secret), quote(secret))}
    for form in sorted(forms, key=len, reverse=True):
        text = text.replace(form, HIDDEN)
    return text


def sqlite_path(uri: str) -> Path | None:
    """The file behind a SQLite URI; None for any other store."""
    path = uri.removeprefix(SQLITE).partition("?")[0]
    return Path(unquote(path) if ENCODED_PATHS else path) if uri.startswith(SQLITE) else None


def uri_of_file(path: Path) -> str:
    return SQLITE + _escaped(str(path))


def _credentials(uri: str) -> str:
    """Return the part before the host, if it is secret. A database's user name alone is not."""
    found = None if uri.startswith(("sqlite:", "file:", "/")) else _CREDENTIALS.match(uri)
    return "" if not found or (is_database(uri) and ":" not in found[2]) else found[2]


def _escaped(path: str) -> str:
    if ENCODED_PATHS:
        return path.replace("%", "%25").replace("?", "%3F")
    if "?" in path:
        raise InputError(f"SQLAlchemy 2.0 cannot open {path}, for its question mark. Name another with --tracking-uri.")
    return path


def _sqlite_uri(uri: str) -> str:
    path = sqlite_path(uri)
    if path is None or path.name in ("", ":memory:"):
        raise InputError(f"The tracking URI {uri} names no file.")
    path = path.absolute()
    if path.is_dir():
        raise InputError(f"The MLflow store {path} is a folder, not a SQLite file.")
    if path.exists():
        with path.open("rb") as file:
            if file.read(16) not in (b"", b"SQLite format 3\0"):
                raise InputError(f"The MLflow store {path} is not a SQLite file. Name another with --tracking-uri.")
    else:
        folder = next(parent for parent in path.parents if parent.exists())
        if not folder.is_dir() or not os.access(folder, os.W_OK):
            raise InputError(f"The MLflow store {path} cannot be made there. Name another with --tracking-uri.")
    return uri_of_file(path) + "".join(uri.partition("?")[1:])


def _names_a_host(uri: str) -> bool:
    try:
        parts = urlsplit(uri)
        return bool(parts.hostname) and parts.port != 0 and "@" not in parts.path + parts.query + parts.fragment
    except ValueError:
        return False


def _with_secret(redacted: str) -> str:
    from_environment = os.environ.get("MLFLOW_TRACKING_URI", "")
    if redact(from_environment) == redacted and from_environment != redacted:
        return from_environment
    if redacted.startswith("http") and {"MLFLOW_TRACKING_PASSWORD", "MLFLOW_TRACKING_TOKEN"} & set(os.environ):
        return redacted.replace(f"{HIDDEN}@", "")
    if redact(redacted) != redacted:  # The stars are part of a real password.
        return redacted
    raise InputError(f"The secret in {redacted} is never saved. Set MLFLOW_TRACKING_URI to the whole URI.")
