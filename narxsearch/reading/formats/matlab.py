"""A script that turns the MATLAB file on standard input into an .npz archive on standard output.

It runs in a process of its own because SciPy's reader and HDF5's can crash the interpreter on a damaged file.
Its argument is the most bytes that it may unpack.
"""

import io
import sys
import zipfile
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

TOO_LARGE = 3  # the exit status
_NUMERIC_CLASSES = (b"double", b"single", b"logical", b"int", b"uint")


def numeric_variables(variables: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, np.ndarray]]:
    """The fields of a structure get its name too, unless it is the only variable."""
    named = {name: value for name, value in variables.items() if name and not name.startswith("__")}
    for name, value in named.items():
        if isinstance(value, Mapping):
            yield from numeric_variables(value, prefix if len(named) == 1 else f"{prefix}{name}.")
        elif isinstance(value, np.ndarray) and value.dtype.kind in "biufc":
            yield prefix + name, value


def hdf5_variables(data: bytes, most_bytes: int) -> dict[str, Any]:
    """The arrays and structures of a v7.3 file. Links and storage that lead to other files are not followed."""
    import h5py

    def read(group: Any) -> dict[str, Any]:
        nonlocal most_bytes
        found: dict[str, Any] = {}
        for name in group:
            if name.startswith("#") or not isinstance(group.get(name, getlink=True), h5py.HardLink):
                continue
            item = group[name]
            kind = bytes(np.bytes_(item.attrs.get("MATLAB_class", b"double")))
            if isinstance(item, h5py.Group):
                found |= {} if "MATLAB_sparse" in item.attrs else {name: read(item)}
            elif kind.startswith(_NUMERIC_CLASSES) and not (item.external or item.is_virtual):
                if (most_bytes := most_bytes - item.nbytes) < 0:
                    sys.exit(TOO_LARGE)
                found |= {} if "MATLAB_empty" in item.attrs else {name: item[()].T}  # MATLAB stores by column
        return found

    with h5py.File(io.BytesIO(data)) as file:
        return read(file)


def main() -> None:
    data = sys.stdin.buffer.read()
    if data.startswith(b"MATLAB 7.3"):
        variables = hdf5_variables(data, int(sys.argv[1]))
    else:
        from scipy.io import loadmat

        variables = loadmat(io.BytesIO(data), simplify_cells=True)
    with zipfile.ZipFile(sys.stdout.buffer, "w") as archive:
        for name, array in numeric_variables(variables):
            with archive.open(f"{name}.npy", "w") as member:
                np.save(member, array, allow_pickle=False)


if __name__ == "__main__":
    main()
