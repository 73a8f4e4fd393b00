"""Which families, trainers and strategies make no sense together."""

# In a free run these read no measured target, not even in the warm-up: only inputs drive them.
DRIVEN_BY_INPUTS = ("tdnn", "fir", "narx-p", "arx", "arxi", "elman", "recurrent", "mflnn")
# These choose delays of their own, which would give `arx` and `arxi` the delay lines that they are defined to lack.
SETS_DELAYS = ("ebptt", "cbptt", "delays")


def refusal(family: str, trainer: str, strategy: str, boost: int, horizon: int | None, has_inputs: bool) -> str | None:
    """Why the combination makes no sense, or None if it does. A `horizon` of None is a free run."""
    if horizon is None and strategy == "direct":
        return "the direct strategy trains a network for each step ahead, and a free run has no last step"
    if horizon is None and not has_inputs and family in DRIVEN_BY_INPUTS:
        return f"in a free run the family {family} reads only the inputs, and there are none"
    if family in ("arx", "arxi") and trainer in SETS_DELAYS:
        other = {"arx": "narx-p", "arxi": "elman"}[family]
        return f"the trainer {trainer} chooses delays, and {family} is the family without them; with them it is {other}"
    if boost == 1:
        return "boosting takes the median of several networks, so it needs 2 or more"
    return None
