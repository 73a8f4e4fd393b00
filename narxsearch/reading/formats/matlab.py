"""A script that turns the MATLAB file on standard input into an .npz archive on standard output.

It runs in a process of its own because SciPy's reader can crash the interpreter on a damaged file.
"""

import io
import sys
import zipfile
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from scipy.io import loadmat


def numeric_variables(variables: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, np.ndarray]]:
    """The fields of a structure get its name too, unless it is the only variable."""
    named = {name: value for name, value in variables.items() if name and not name.startswith("__")}
    for name, value in named.items():
        if isinstance(value, Mapping):
            yield from numeric_variables(value, prefix if len(named) == 1 else f"{prefix}{name}.")
        elif isinstance(value, np.ndarray) and value.dtype.kind in "biufc":
            yield prefix + name, value


def main() -> None:
    variables = loadmat(io.BytesIO(sys.stdin.buffer.read()), simplify_cells=True)
    with zipfile.ZipFile(sys.stdout.buffer, "w") as archive:
        for name, array in numeric_variables(variables):
            with archive.open(f"{name}.npy", "w") as member:
                np.save(member, array, allow_pickle=False)


if __name__ == "__main__":
    main()
