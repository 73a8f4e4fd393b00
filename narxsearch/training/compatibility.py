"""Which families, trainers and strategies make no sense together."""

# In a free run these read no measured target, not even in the warm-up: only inputs drive them.
DRIVEN_BY_INPUTS = ("tdnn", "fir", "narx-p", "arx", "arxi", "elman", "recurrent", "mflnn")
# These choose delays of their own, which would give `arx` and `arxi` the delay lines that they are defined to lack.
SETS_DELAYS = ("ebptt", "cbptt", "delays")
SMOOTHING_ALONE = ("ets", "theta")
STATE_SPACE = (
    "state-space",
    "state-space-parallel",
    "state-space-feedback",
    "hammerstein",
    "wiener",
    "wiener-hammerstein",
)


def refusal(family: str, trainer: str, strategy: str, boost: int, horizon: int | None, has_inputs: bool) -> str | None:
    """Why the combination makes no sense, or None if it does. A `horizon` of None is a free run."""
    if horizon is None and strategy == "direct":
        return "the direct strategy trains a network for each step ahead, and a free run has no last step"
    if horizon is None and not has_inputs and family in DRIVEN_BY_INPUTS:
        return f"in a free run the family {family} reads only the inputs, and there are none"
    if family in ("arx", "arxi") and trainer in SETS_DELAYS:
        other = {"arx": "narx-p", "arxi": "elman"}[family]
        return f"the trainer {trainer} chooses delays, and {family} is the family without them; with them it is {other}"
    if family in SMOOTHING_ALONE and (horizon is None or strategy == "direct" or boost or trainer in SETS_DELAYS):
        return f"the family {family} forecasts by smoothing alone: it has no free run, and no weights to train"
    if family in STATE_SPACE and (strategy == "direct" or trainer in SETS_DELAYS):
        return f"the family {family} has states in place of delays, which this trainer or strategy would set"
    if family == "gated" and trainer in SETS_DELAYS:
        return f"the trainer {trainer} adds connections, and a product unit of the family gated has exactly two"
    if not has_inputs and (family == "hammerstein" or (family in STATE_SPACE and horizon is None)):
        return f"the family {family} is driven by inputs, and there are none"
    if boost == 1:
        return "boosting takes the median of several networks, so it needs 2 or more"
    return None
