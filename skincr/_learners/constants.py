"""The named numbers of the built-in learners that move an estimate."""

import numpy as np

# Risk sets
MAX_CHANCE = 0.99  # if everyone at risk is treated, the hazard would be infinite
MAX_INCREMENT = float(-np.log1p(-MAX_CHANCE))  # the same limit, on -log S
MOST_STRAGGLERS = 20  # so few untied times, if not the majority, leave data coarse

# Encoding
FEW_GAPS = 8  # so few distinct gap times can each have a flag

# The pilot fit only shapes the baseline within periods, so a rough one will do.
MOST_IN_PILOT = 20  # covariates
EVENTS_IN_PILOT = 2_000
MOST_COLUMNS_TO_ENCODE = 200  # a wider table is costly, so its pilot has no covariates
MOST_BEYOND_PILOT = 5.0  # in the log hazard, above that of any event in its sample

# ClassifierHazard
MOMENTS_PER_START = 10  # more controls for each case would add little information

# SplineHazard
FINE_PERIODS = 32  # in which effects that change with time are read, to look smooth
MOST_WAITED = 4.0  # a cumulative hazard that one in fifty outlasts
KNEE = 2.0  # the cumulative hazard where frailty sets in: one in seven waits longer
FRAILTIES = np.geomspace(1e-3, 4, 32)  # the variances over which the posterior is taken
FRAILTY_PRIOR_MEAN = 0.5  # of an exponential prior, since long waits are few

# StackedHazard compares its members on a table of bins by rows.
MOST_STACK_BINS = 512
MOST_STACK_CELLS = 3_000_000  # with delayed entry, many rows get fewer bins

# Splines and steps
N_QUANTILES = 257  # stand in for the data when features are scaled
STRAIGHT_ENOUGH = 0.97  # a variable less correlated with its own ranks counts as skewed
SMALLEST_SIDE = 10  # rows on either side of a step, so that it cannot fit an outlier
MOST_PAIRED = 10  # covariates in products, whose number grows as the square
DECISIVE_EVIDENCE = np.log(100)  # the Bayes factor that is by custom called decisive

# Penalties
WARM_UP = 2  # Newton steps before any group may be dropped, since none returns
MANY_ROWS = 6_000  # up to here, shortcuts are not worth their errors
ROWS_TO_WARM_UP = 3_000  # a sample gets near enough to the optimum
DECISIVE_DEVIANCE = 30  # an unforeseen loss so large shows that a covariate separates
SMALLEST_NOISE = 1e-8  # as a share of the outcome's variance, for a perfect fit

# The background of many covariates
MOST_WITHOUT_BACKGROUND = 100  # the full model's cost grows as their square
MOST_LEVELS_WITHOUT_BACKGROUND = 50  # of one column, which share a prior either way
MOST_CHOSEN = 40  # covariates that go on to the full model, for the same reason
MANY_FOR_BACKGROUND = 50_000  # rows; of more, the events and a sample of the rest do
ROWS_PER_EVENT = 6  # in that sample, which then loses a seventh of the information
MOST_A_ROUND = 10  # a refit between rounds keeps strong ones from hiding others

# The choice of treatment.
N_ANCHORS = 3  # labels that each is compared with; more cost a fit for every label
LEAST_CHANCE = (
    1e-9  # of a label, so that one that a model rules out has a finite weight
)
