"""The engine's constants that move an estimate. The learners have their own."""

import numpy as np

# Inferring where a transition can happen.
FEWEST_EVENTS = 5  # fewer at one time, or in one class, may be chance
DECISIVE = 5.6  # a gain in log-likelihood that luck gives about once in a thousand
ATOM_SHARE = 0.02  # of those at risk; a few stray ties need no atom
MOST_PERIODS = 256  # with more, times are as good as continuous
MOST_GAPS = 32  # each such atom adds an interval to every visit
MOST_CUTS = 6  # each class of gap times adds a row to every visit
MOST_CANDIDATE_CUTS = 200  # a finer search moves a cut by less than its error
MOST_CLOCKS = 3  # and so does each class on each of these
MOST_ADDED_EDGES = 40  # of time; each adds an interval to every subject
MOST_SCHEDULED_EDGES = 128  # likewise, where the classes of gap time are bins of time
SHARE_ON_SCHEDULE = 0.25  # of those at risk, with a visit at the very same time
ROWS_TO_CUT = 400_000  # enough to place the cuts
ROUNDS_OF_RATES = 8  # in which the classes of several clocks share out the rate
FEATURES_TO_CUT = 8  # a rough rate only has to tell who leaves first

# Folds split clusters that a column names, if their members start at their own times.
SHARE_NAMED = 0.25  # of the subjects, as small hospitals may share a level
LARGE_CLUSTER = 10  # members; the effect of a smaller one is shrunk away
MOST_BETWEEN_CLUSTERS = 0.5  # of the variance in starts; joint adoption gives 1
CHOSEN_BY_CLUSTER = 0.9  # likewise of a choice; above it, no member differs to compare
MOST_TIES = 2.0  # times as many tied starts within clusters as chance gives

# Fitting the hazards.
ENOUGH_ROWS = 1_500_000  # more take gigabytes, so subjects are thinned,
ENOUGH_EVENTS = 20_000  # but only while the hazard's squared error stays negligible
EVENTS_PER_EFFECT = 10  # the usual rule of events per variable
FEWEST_AT_RISK = 30  # with fewer, one event moves a cumulative hazard by too much
FINE_BINS = 4  # distinct times a bin for a forest, whose memory grows with them

# Searching for features.
FEWEST_EVENTS_TO_SEARCH = 30  # fewer could not pass the threshold
FEWEST_EVENTS_FOR_RULES = 1_000  # fewer place weights and thresholds too roughly
WIDTHS_OF_STEP = np.array([0.3, 0.15, 0.07, 0.03])  # in standard deviations of a score
MOST_IN_CRITERIA = 30  # numbers, whose pairs of thresholds cost their square
SHARE_OF_STRONGEST = 0.1  # a weaker effect would add mostly noise to a rule
TOLL_OF_TUNING = 6  # what the best of many thresholds adds to a squared z by luck
BAR_FOR_CONFOUNDER = 4.0  # a squared z; the usual 5%, as if it had no rival
NEARLY_AS_GOOD = 0.85  # of the best squared z; then the simpler proposal wins
EVENTS_TO_SEARCH = 5_000, 25_000  # the fewest and the most that are looked at
OTHERS_PER_EVENT = 3  # more would add little information
BINS_TO_SEARCH = 12  # of time, as residuals need only the shape of the rate
N_SHAPES = 4  # in which a summary is tried, and for which the threshold allows
MOST_COMBINED = 400  # encoded covariates, whose products cost their square
MOST_FLAGS_SUMMARISED = 12  # of a history's, in a round; each costs ten summaries
FADING = np.array([0.01, 0.1])  # shares of the horizon for which a record is recent
MOST_GROUPS = 3  # of flags, in a round
MOST_FOUND_A_ROUND = 3  # a refit between rounds shows which of the rest were proxies
ROUNDS_OF_SEARCH = 3  # each costs a fit

# Learning the values, whose errors cost precision only.
LARGEST_WEIGHT = 20.0  # heavier ones would hand the regressions to a few subjects
LANDMARKS_PER_SUBJECT = 8  # they share an outcome, so more say little
INTERVALS_TO_LEARN = 600_000  # bounds the memory of a fold's sample
INTERVALS_TO_TUNE = 80_000  # bounds the work of each strategy's pseudo-outcomes
N_PARTS = 4  # left out in turn, to choose a penalty
STEPS_OF_TIME = 6  # intervals within one share a prediction, which the ridge refines
BASIS_SIZE = 12  # the basis only corrects the outcome model, so a few features do
MOST_BY_LABEL = 30  # products of a label and a feature, whose cost is their square
TIME_PENALTY = np.array([1.0, 2.0, 4.0])  # a line and a parabola are trusted less
TUNING_THETA = np.array([2.0, 1.0])  # fixed, so that no strategy sways another
ANCHORS = np.array([0.15, 0.5])  # shares of the events by which a risk is learned

# Judging a rule for whom to reach. The first block is lost to learning; with more
# blocks, less is lost, but the early rules are poorer and each costs a fit.
N_TARGETING_BLOCKS = 4

# Reading a user's function of time.
SPANS_PER_BIN = 8  # searched for a jump where people start,
SPANS_IN_ALL = 256  # and evenly where few do
FEW_JUMPS = 8  # more suggest that each subject has their own
FINE_STEPS = 32  # follow a function that drifts
SCANNED_VISITS = 64  # are tried at many times,
PROBED_VISITS = 4096  # and these at a few, to find small subgroups
TRIALS_TO_SCAN = 512  # visits, and times after each, to see how long a condition holds
SHARE_TOO_BRIEF = 0.01  # of its spells may slip between two trials
MOST_TRIALS = 10_000  # by the horizon; one a day for 27 years
