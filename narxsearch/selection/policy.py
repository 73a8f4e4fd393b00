"""Every threshold that decides which models a search returns, each with its reason.

How a single trial is scored, and when it fails, is settled below this package, in `evaluation`.
"""

# How many independent errors the validation rows are worth

# A free run's errors are taken to be as correlated as those of a forecast of this many rows.
FREE_RUN_ROWS = 25
# Heavy tails divide the count by at most this, since a kurtosis from few rows is itself noisy.
HEAVIEST_TAILS = 5.0

# The ensemble

# Places for the trials of best score. These are often close relatives, bred for the very same validation rows.
LEADERS = 8
# Places for the sweep's best trials, which began from random weights and err in other ways.
INDEPENDENT = 12
# The first trials, the starting portfolio's, were not proposed with the validation rows in mind. Each has a place.
FIRST_TRIALS = 24
# A later trial's score is biased low by selection (Cawley and Talbot, 2010). Its logarithm is raised by this times
# √(log trials / rows).
LUCK_OF_STEERING = 0.4
# With this many independent errors, half of what later trials gained over the first ones is believed.
ROWS_TO_TRUST_GAINS = 60
# The most leaders that descend from one trial: they inherit its faults with its weights.
LINEAGE = 3
# A member's score is within this factor of the best in its group, so that no poor fit dilutes the rest.
WORST_SCORE = 2.0
# Before any are fitted, votes fall with this power of the score.
VOTE_POWER = 4
# Members share a vote while their mean squared difference is within this share of the usual one.
KINSHIP = 0.5
# With this many independent errors, fitted votes count as much as those from the scores. On fewer they fit noise.
ROWS_TO_FIT_VOTES = 120
# Fitted votes pay this share of the squared error for straying from those of the scores.
VOTE_SHRINKAGE = 0.3
# The most members, and the least vote that is worth a member's final fit.
MEMBERS, LEAST_VOTE = 24, 0.01
# A member's vote is shared among several folds' weights, one for each such part of it, which bounds the model's file.
NETWORKS = 48

# The minimal model

# About this many trials are compared, since each has to predict the validation rows again.
SHORTLIST = 48
# How far a network's later error is judged by its distance from the ensemble, and not by its own validation error.
TRUST_IN_DISTANCE = 0.75
# It is fitted from this many folds' weights, and the fit that lies nearest to the best model is kept.
MINIMAL_STARTS = 3
# A network with e times the weights must have this share less error.
SIZE_PRICE = 0.02
# A search keeps the weights and lags that happened to fit the noise. A weight seems to save about this many rows' share
# of the error, a lag twice that, and all together at most the second share of it.
LUCK_A_CHOICE, MOST_LUCK = 1.0, 0.03
# A plant's model that lies e times as far from the ensemble, with the inputs doubled, must have this share less error.
STRESS_PRICE = 0.05
# A warning comes if it then lies this many standard deviations from the best model.
FRAGILE = 1.0
# A mean squared error, over the variance, that nobody would add a weight to be rid of.
NEGLIGIBLE = 1e-7

# The final fits

# A fit with this many times the error of another on the same rows has found a poor optimum, and is dropped.
POOR_OPTIMUM = 1.3
# An ensemble's members get this few iterations: trained to the end, those of one trial would become alike.
BRIEF_ITERATIONS = 10
# A free run with this many times the error of its windows drifts, and ends with a fit on whole recordings.
DRIFT = 2.0

# The verdict

# A gain over a baseline smaller than this share is no win.
MARGIN = 0.01
# A gain is within the noise unless a test on up to this many stretches of the rows finds it at this level.
STRETCHES, SIGNIFICANCE = 20, 0.05

# The expected error and the intervals

# The holdout steered nothing, so its errors count this many times.
HOLDOUT_WEIGHT = 2.0
# Validation errors are raised by this share over the root of their number, for what choosing on them has gained.
OPTIMISM = 0.9
# How fast a backtest's intervals follow its errors: the change of a width's logarithm for each value missed.
ADAPTATION = 0.5

# Many series

# The pooled networks of least error that may get a vote, and how many of them keep one.
POOLED_SHORTLIST, POOLED_MEMBERS = 20, 12
# Evolution's networks are close relatives that were bred on the validation rows, so only this many of them may.
POOLED_LINEAGE = 1
# A voter's error is within this factor of the least. A poorer one may offset the others in one period alone.
POOLED_WORST_SCORE = 1.15
# The networks were chosen on the validation rows and Theta was not. So if it is that near, it has this vote for sure.
THETA_VOTE = 0.25
# Series share their shocks, so each counts as this share of an independent error when votes are fitted.
SERIES_WORTH = 0.5
# Series that are mostly zero get votes of their own from this many on. Fewer are served by their own smoothing.
FEWEST_FOR_VOTES = 30
# The minimal pooled network has at most this many weights, and e times the weights must have this share less error.
READABLE_WEIGHTS, POOLED_SIZE_PRICE = 200, 0.004
# A final fit goes on from the trial's weights, for this share of its iterations.
POOLED_FINAL_SHARE = 0.6
# Each model of the front holds every series' scales, so only this many are saved.
POOLED_FRONT = 6
