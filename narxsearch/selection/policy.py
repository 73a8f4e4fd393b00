"""The thresholds that decide which models a search returns, each with its reason. `held_inputs` has its own.

`benchmarks/ablation.py` switches each rule off in turn. How a single trial is scored is settled in `evaluation`.
"""

from typing import NamedTuple

from narxsearch.evaluation.problem import Problem


class Rule(NamedTuple):
    """What differs between choosing for one series and for many, whose networks are costlier and differ less."""

    within: float  # a member's score is within this factor of the best, so that no poor fit dilutes the rest
    theta: float  # the least weight of a Theta that is a member. Unlike the networks, validation did not choose it
    size_price: float  # the minimal model minimises log(error) + this · log(SMALL + complexity)
    most_weights: float  # of the minimal model


ONE_SERIES = Rule(2.0, 0.0, 0.08, float("inf"))
MANY_SERIES = Rule(1.15, 0.25, 0.01, 200)


def rule_for(problem: Problem) -> Rule:
    return MANY_SERIES if problem.table.own_scale else ONE_SERIES


# The ensemble

# Places for the trials of best score, which are often near copies, bred on the validation rows; and for the sweep's
# best trials, which began from random weights and err in other ways.
LEADERS, SWEPT = 8, 12
# The first trials were not proposed with the validation rows in mind. A later one's score is biased low by selection
# (Cawley and Talbot, 2010), so its logarithm is raised by SELECTION_BIAS · √(log(trial / FIRST_TRIALS) / rows).
FIRST_TRIALS, SELECTION_BIAS = 24, 2.0
# A law's few terms were picked from hundreds, and a wrong one extrapolates badly. Each costs the logarithm of their
# number in rows' shares of the error (Foster and George, 1994), which comes to about this many.
TERMS_BIAS = 24
# Before any are fitted, weights fall with this power of the score.
SCORE_POWER = 4
# With this many independent errors, stacked weights count as much as those from the scores. On fewer they fit noise.
ROWS_TO_STACK = 120
# The least weight that is worth a member's final fit.
LEAST_WEIGHT = 0.01
# Series that are mostly zero get weights of their own from this many on. Fewer are served by their own smoothing.
FEWEST_IN_GROUP = 30
# A plant does leave its range under held inputs if a linear fit does, and the ensemble has this many times the error
# without its members that do.
FAR_WORSE = 1.3

# The minimal model

# The squared distance from the best model holds no noise, so it counts this many times the squared validation error.
DISTANCE_WEIGHT = 3
# Below about this complexity a network reads easily, and a true lag is worth more than a shorter equation.
SMALL = 20
# As in Akaike's criterion, a weight costs one row's share of the error and a chosen lag two, up to this share in all.
# It changes no later error on average, but without it a lag that fits the noise stays in the model.
MOST_PENALTY = 0.15
# A mean squared error, over the variance, that nobody would add a weight to be rid of.
NEGLIGIBLE = 1e-7

# The final fits

# Each file of the front holds every series' scales. So the files hold about so many series in all, if this many remain.
FRONT_SERIES, FEWEST_ON_FRONT = 2000, 6
# A fit that ends with this many times the error that it began with has found a poor optimum, and is dropped.
POOR_OPTIMUM = 1.3
# An ensemble's members get this few iterations: trained to the end, those of one trial would become alike.
BRIEF_ITERATIONS = 10
# In a free run, a member's fits on the folds keep this share of its ensemble weight beside its final fit.
FOLDS_SHARE = 0.5
# Adam goes on for this share of the trial's iterations, at this share of its rate.
ADAM_SHARE = 0.5
# A free run with this many times the error of its windows accumulates it, and ends with a fit on whole recordings.
ACCUMULATING = 2.0

# The verdict

# A gain over a baseline smaller than this share is no win.
MARGIN = 0.01
# A gain is within the noise unless a test on up to this many stretches of time finds it at this level.
STRETCHES, SIGNIFICANCE = 20, 0.05

# The expected error and the intervals

# The holdout guided nothing, so its errors count this many times.
HOLDOUT_WEIGHT = 2.0
# Validation errors are raised by this share over the root of their number, for what choosing on them has gained.
OPTIMISM = 0.9
# How fast a backtest's intervals follow its errors: the change of a width's logarithm for each value missed.
ADAPTATION = 0.25
