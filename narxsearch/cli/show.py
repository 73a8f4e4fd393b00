"""Print a model's structure and equations."""

import argparse
import json

from narxsearch.cli.model_file import add_model, chosen_model
from narxsearch.cli.predicting import add_out


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model(parser)
    form = parser.add_mutually_exclusive_group()
    form.add_argument("--json", action="store_true", help="print JSON, with every equation at full precision")
    form.add_argument("--latex", action="store_true", help="print only the equations, as LaTeX")
    add_out(parser)


def run(args: argparse.Namespace) -> None:
    from narxsearch.export.equations import equations_latex
    from narxsearch.export.formats import exported_part
    from narxsearch.export.summary import facts, summary

    model = chosen_model(args)
    if args.latex:
        print(equations_latex(exported_part(model)))
    else:
        print(json.dumps(facts(model), indent=2, allow_nan=False) if args.json else "\n".join(summary(model)))
