"""Every threshold that decides which models a search returns, each with its reason."""

# The ensemble

# Places for the trials of best score. These are often close relatives, bred for the very same validation rows.
LEADERS = 6
# Places for trials that began from random weights, which err in other ways.
INDEPENDENT = 8
# Places for the first FIRST_TRIALS trials, which were not proposed with the validation rows in mind.
EARLY, FIRST_TRIALS = 10, 24
# The most leaders that descend from one trial: they inherit its faults with its weights.
LINEAGE = 3
# A member's score is within this factor of the best in its group, so that no poor fit dilutes the rest.
WORST_SCORE = 1.5
# Votes fall with this power of the score. Fitted votes would fit the folds' noise.
VOTE_POWER = 3
# Members share a vote while their mean squared difference is within this share of the usual one.
KINSHIP = 0.5
# Keep the ensemble unless its validation error exceeds the best trial's by this factor.
# The best trial's error is biased low by selection (Cawley and Talbot, 2010).
ENSEMBLE_TOLERANCE = 1.15
# Past this many trials for each row, a search may be learning the rows' noise.
TRIALS_A_ROW = 2
# An ensemble takes each trial from several folds' weights, up to about this many networks, which bounds its file.
NETWORKS = 48

# The minimal model

# A search keeps the weights that happened to fit the noise. Each seems to save about this many rows' squared error:
# more beside hidden units, where there were more places to try one.
LINEAR_LUCK, HIDDEN_LUCK = 4.0, 12.0
# All together, they are allowed this share of the squared error.
MOST_LUCK = 0.06
# However noisy the folds are, a squared error this much larger is a real loss.
MOST_NOISE = 0.3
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
