"""Sweep with an Optuna sampler of your own, and ask Optuna which settings mattered.

python examples/own_sampler.py [TRIALS]
"""

import sys
from importlib.resources import files

import optuna

import narxsearch

SUNSPOTS = str(files("narxsearch") / "data" / "sunspots.csv")


def main(trials: int = 40) -> None:
    sampler = optuna.samplers.NSGAIISampler(population_size=10, seed=0)
    study = narxsearch.Search(method="sweep", sampler=sampler, trials=trials).run(SUNSPOTS).study
    print(f"Least validation error: {study.best_value:.3f}")
    for name, share in list(optuna.importance.get_param_importances(study).items())[:5]:
        print(f"{name}: {share:.0%}")
    optuna.visualization.matplotlib.plot_optimization_history(study).figure.savefig("history.png")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
