import pytest

from narxsearch.errors import InputError
from narxsearch.tracking.uri import ENCODED_PATHS, redact, resolve_uri, scrub, sqlite_path


def test_the_flag_comes_before_the_variable_and_that_before_the_working_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert resolve_uri(None) == f"sqlite:///{tmp_path}/mlflow.db"
    monkeypatch.setenv("MLFLOW_TRACKING_URI", "http://127.0.0.1:1")
    assert resolve_uri(None) == "http://127.0.0.1:1"
    assert resolve_uri("sqlite:///a/b.db") == resolve_uri("a/b.db") == f"sqlite:///{tmp_path}/a/b.db"
    assert not list(tmp_path.iterdir())


def test_an_odd_folder_name_survives(tmp_path, monkeypatch):
    folder = tmp_path / ("50%25 a@b #é" + "?" * ENCODED_PATHS)
    folder.mkdir()
    monkeypatch.chdir(folder)
    assert sqlite_path(resolve_uri(redact(resolve_uri(None)))) == folder / "mlflow.db"


@pytest.mark.parametrize(
    "uri",
    [
        "./mlruns",
        "file:///mlruns",
        "user:hunter2@localhost:5000",
        "ftp://user:hunter2@host",
        "http://",
        "http://user:hunter2@host:port",
        "http://user:1/hunter2@host",
        "sqlite:///:memory:",
        "sqlite:///.",
        "sqlite:///notes.txt",
        "sqlite:///notes.txt/a.db",
    ],
)
def test_an_unusable_uri_is_refused_without_its_secret(uri, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "notes.txt").write_text("not a database")
    with pytest.raises(InputError) as refusal:
        resolve_uri(uri)
    assert "hunter2" not in str(refusal.value)


@pytest.mark.parametrize(
    ("uri", "shown"),
    [
        ("https://ann:hunter2@host:5000/mlflow", "https://***@host:5000/mlflow"),
        ("https://hunter2@host", "https://***@host"),
        ("postgresql+psycopg://ann:a@b/hunter2@host/db", "postgresql+psycopg://***@host/db"),
        ("mysql://host/db?ssl=1&password=hunter2", "mysql://host/db?ssl=1&password=***"),
        ("https://host?access_token=hunter2&a=1", "https://host?access_token=***&a=1"),
    ],
)
def test_secrets_are_hidden_and_come_back_from_the_environment(uri, shown, monkeypatch):
    assert redact(uri) == shown
    assert "hunter2" not in scrub(f"no answer from {uri}", uri)
    with pytest.raises(InputError, match="MLFLOW_TRACKING_URI"):
        resolve_uri(shown)
    monkeypatch.setenv("MLFLOW_TRACKING_URI", uri)
    assert resolve_uri(shown) == uri


@pytest.mark.parametrize(
    "uri", ["postgresql://ann@host/db", "postgresql://ann@/db?host=/run/postgresql", "postgresql://host?passfile=/p"]
)
def test_a_database_uri_without_a_password_is_saved_whole(uri):
    assert resolve_uri(redact(uri)) == uri
