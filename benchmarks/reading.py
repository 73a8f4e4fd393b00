"""Time and memory to read tables of 100,000 and 1,000,000 rows, and to refuse ones past the limits.

Each case runs in a fresh process whose address space is capped at 2 GB. Times leave out Python's imports.
"""

import argparse
import gzip
import json
import logging
import re
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

MEMORY_CAP = 2 * 10**9


def write_tables(folder: Path, rows: int) -> Iterator[tuple[str, Path]]:
    import numpy as np
    import pandas as pd

    values = np.random.default_rng(0).normal(1000, 100, (rows, 3)).round(3)
    frame = pd.DataFrame(values, columns=["load", "temperature", "price"])
    frame.insert(0, "time", pd.date_range("2000-01-01", periods=rows, freq="5min"))
    iso, path = frame.to_csv(index=False), folder / "table"
    path.write_text(iso)
    yield "CSV, ISO times", path
    day_first = re.sub(r"(?m)^(\d+)-(\d+)-(\d+)", r"\3.\2.\1", iso.replace(",", ";").replace(".", ","))
    path.write_text(day_first)
    yield "CSV, day first, decimal commas", path
    path.write_text('"' + iso.strip().replace(":00,", ":00+01:00,").replace(",", '","').replace("\n", '"\n"') + '"\n')
    yield "CSV, all quoted, offsets", path
    frame.to_parquet(path)
    yield "Parquet", path


def write_panel(folder: Path, series: int) -> Path:
    import numpy as np
    import pandas as pd

    ids = pd.Categorical.from_codes(np.repeat(np.arange(series), 100), [f"s{k}" for k in range(series)])
    days = np.tile(pd.date_range("2020-01-01", periods=100), series)
    frame = pd.DataFrame({"unique_id": ids, "ds": days, "y": np.random.default_rng(0).poisson(50, len(days))})
    frame.to_parquet(folder / "panel")
    return folder / "panel"


def write_oversized(folder: Path) -> Iterator[tuple[str, Path]]:
    path = folder / "oversized"
    path.write_bytes(gzip.compress(b"1,2\n" * 2**20) * 1024)
    yield "4 GiB once unpacked", path
    path.write_bytes(b"1\n" * 20_000_000)
    yield "20,000,000 rows", path
    path.write_bytes((b"1," * 100_000 + b"\n") * 20)
    yield "100,000 columns", path
    path.write_bytes((b"1," * 1_000 + b"\n") * 100_000)
    yield "100,000,000 cells", path
    path.write_text("time,y\n" + "".join(f"2024-01-01 00:00:{s:02d},1\n" for s in range(60)) + "2204-01-01 00:01:00,1")
    yield "a mistyped year", path


def measure(path: str) -> None:
    resource.setrlimit(resource.RLIMIT_AS, (MEMORY_CAP, MEMORY_CAP))
    from narxsearch.errors import InputError
    from narxsearch.reading.panel import names_its_series, read_panel
    from narxsearch.reading.reader import read_table

    logging.disable(logging.WARNING)
    wall, cpu = time.perf_counter(), time.process_time()
    try:
        table = read_panel(path).table if names_its_series(path) else read_table(path)
        outcome = f"{table.rows:,} rows"
    except InputError as error:
        outcome = "refused: " + str(error).removeprefix(f"{path}: ")[:70]
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    peak = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]
    print(json.dumps([f"{wall:.2f}", f"{cpu:.2f}", f"{int(peak) / 1024:.0f}", outcome]))


def report(case: str, path: Path) -> None:
    command = [sys.executable, "-m", "benchmarks.reading", "--measure", str(path)]
    cells = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
    print("| " + " | ".join([case, *cells]) + " |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="*", default=[100_000, 1_000_000])
    parser.add_argument("--measure", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.measure:
        measure(args.measure)
        return
    print("| file | wall, s | CPU, s | peak MiB | outcome |\n|---|---|---|---|---|", flush=True)
    with tempfile.TemporaryDirectory() as folder:
        for rows in args.rows:
            for case, path in write_tables(Path(folder), rows):
                report(case, path)
            report("Parquet, series of 100 rows", write_panel(Path(folder), max(1, rows // 100)))
        for case, path in write_oversized(Path(folder)):
            report(case, path)


if __name__ == "__main__":
    main()
