"""DEAP's operators with a random generator of our own: they would draw from the global one."""

from collections.abc import Callable
from random import Random
from types import FunctionType


def drawing_from(rng: Random, operator: Callable) -> Callable:
    """Return a copy of a DEAP operator that draws its random numbers from `rng`.

    Seeding the global generator would not do, since other threads draw from it too.
    """
    module = operator.__globals__
    namespace = {**module, "random": rng}
    for name, value in module.items():
        if isinstance(value, FunctionType) and value.__globals__ is module:
            namespace[name] = FunctionType(value.__code__, namespace, name, value.__defaults__)
    return namespace[operator.__name__]
