"""What a true `--sign` costs: `python -m benchmarks.signs DATA_FOLDER [CASE ...] [--seconds S]`."""

import argparse
from pathlib import Path

from benchmarks.cases import load_cases
from benchmarks.local import local_search
from narxsearch import Search

# What physics or common sense says of these cases.
SIGNS = {
    "orange_juice": "price=-,deal=+,feature=+",
    "river_flow": "rain=+",
    "bike_rentals": "humidity=-",
    "gas_furnace": "gas_rate=-",
    "tanks": "u=+",
    "tclab": "heater1=+,heater2=+",
    "river_runoff": "rain=+",
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("cases", nargs="*", default=list(SIGNS))
    parser.add_argument("--seconds", type=float, default=20.0, help="of CPU time for each search")
    args = parser.parse_args()
    print("Test errors of best and minimal: without signs, then with them")
    for case in load_cases(args.folder, args.cases):
        task = {"horizon": case.horizon} if case.horizon else {"simulate": True}
        errors = []
        for sign in (None, SIGNS[case.name]):
            search = Search(target=case.targets, inputs=case.inputs, sign=sign, **task)
            final = local_search(search, case.training(), seconds=args.seconds).final_models
            errors += [final.best.scored.error, final.minimal.scored.error]
        print(f"{case.name:14}", *(f"{error:8.4f}" for error in errors), flush=True)


if __name__ == "__main__":
    main()
