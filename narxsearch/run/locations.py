"""Where a run's data files and MLflow store are, after its project folder may have been moved or copied.

The manifest holds absolute paths, and the run folder's own. A file that stands where it stood relative to the run
folder is taken before the one at its saved path, so that a copy never writes into its original.
"""

import json
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

from narxsearch.tracking.uri import DEFAULT_STORE, sqlite_path, uri_of_file


def located(manifest: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Return the manifest with its paths as they are for a run that is now in `folder`."""
    here = Path(os.path.abspath(folder))
    uri = manifest["spec"]["tracking_uri"]
    if "folder" not in manifest:
        # Version 0.1 noted a new store in the results alone.
        with suppress(OSError, ValueError, KeyError, TypeError):
            uri = json.loads((folder / "result.json").read_bytes())["tracking_uri"] or uri
    store, files = sqlite_path(uri or ""), [Path(file) for file in manifest["files"]]
    saved = [path for path in (store, *files) if path and path.is_absolute()]
    former = Path(manifest["folder"]) if "folder" in manifest else _inferred_folder(manifest, saved, here)

    def followed(path: Path) -> Path:
        moved = _counterpart(path, former, here)
        return moved if former != here and path.is_absolute() and moved.is_file() else path

    if store:
        store = followed(store)
        # Its folder is not made again, and another project's gets no new store.
        if not store.exists() and (former != here or not store.parent.exists()):
            store = Path(DEFAULT_STORE).absolute()
        uri = uri_of_file(store) + "".join(uri.partition("?")[1:])
    spec = {**manifest["spec"], "tracking_uri": uri}
    if isinstance(spec.get("test"), str):
        spec["test"] = str(followed(Path(spec["test"])))
    return {**manifest, "folder": str(here), "files": [str(followed(file)) for file in files], "spec": spec}


def _counterpart(path: Path, former: Path, here: Path) -> Path:
    """Return the path that is to `here` what `path` was to `former`."""
    return Path(os.path.normpath(here / os.path.relpath(path, former)))


def _inferred_folder(manifest: dict[str, Any], saved: list[Path], here: Path) -> Path:
    """Return where a run that did not note its folder was begun: at its `out`, below a folder that held its files."""
    out = Path(manifest["spec"]["out"] or Path("runs", here.name)).expanduser()
    guesses = [(path, Path(os.path.normpath(parent / out))) for path in saved for parent in path.parents]
    if all(former != here for _, former in guesses):
        for path, former in guesses:
            # A move took the file from its saved path, and a copy left the original run behind.
            if _counterpart(path, former, here).is_file() and (not path.exists() or _holds(former, manifest["id"])):
                return former
    return here


def _holds(folder: Path, search_id: str) -> bool:
    with suppress(OSError):
        return search_id.encode() in (folder / "search.json").read_bytes()
    return False
