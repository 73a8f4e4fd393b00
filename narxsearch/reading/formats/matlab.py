"""A script that turns the MATLAB file on standard input into an .npz archive on standard output.

It runs in a process of its own because SciPy's reader and HDF5's can crash the interpreter on a damaged file.
Its arguments are the most bytes that it may unpack and, to read a simulation's result as one, `modelica`.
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


def modelica_variables(matrices: dict[str, np.ndarray], most_bytes: int) -> dict[str, np.ndarray]:
    """The time and the trajectories in a result of Dymola or OpenModelica. Parameters are left out.

    `dataInfo` has, for each name, the number of its matrix and its column there, negative for the opposite sign.
    """

    def texts(matrix: np.ndarray) -> list[str]:
        return ["".join(row).strip("\0 ") for row in matrix]

    if "binTrans" in texts(matrices["Aclass"]):
        matrices = {name: matrix.T for name, matrix in matrices.items()}
    if "dataInfo" not in matrices:  # version 1.0, in which Dymola saves the plotted variables
        return dict(zip(texts(matrices["names"]), matrices["data"].T, strict=True))
    values, places = (
        matrices["data_2"],
        zip(texts(matrices["name"]), matrices["dataInfo"][:, :2].astype(int), strict=True),
    )
    columns = {name: column for name, (matrix, column) in places if matrix in (0, 2)}
    if len(columns) * len(values) * 8 > most_bytes:
        sys.exit(TOO_LARGE)
    return {name: np.sign(column) * values[:, abs(column) - 1] for name, column in columns.items()}


def main() -> None:
    data = sys.stdin.buffer.read()
    if data.startswith(b"MATLAB 7.3"):
        variables = hdf5_variables(data, int(sys.argv[1]))
    else:
        from scipy.io import loadmat

        variables = loadmat(io.BytesIO(data), simplify_cells=True)
        if "Aclass" in variables and "modelica" in sys.argv:
            matrices = loadmat(io.BytesIO(data), chars_as_strings=False)
            variables = modelica_variables({k: v for k, v in matrices.items() if k[:2] != "__"}, int(sys.argv[1]))
    with zipfile.ZipFile(sys.stdout.buffer, "w") as archive:
        for name, array in numeric_variables(variables):
            with archive.open(f"{name}.npy", "w") as member:
                np.save(member, array, allow_pickle=False)


if __name__ == "__main__":
    main()
