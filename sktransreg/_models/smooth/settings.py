"""The tuned constants of the smooth model, each with its reason. docs/reference/methods.md has the
method.

A constant that serves one module alone, such as the size of a basis, stands at the top of that
module. Changing one changes new fits only, unless it is marked "Stored fits depend on it". Those
under "Intervals" and "Averages" change the errors of stored fits too, but never their predictions.
"""

import numpy as np

# Sizes

# A fit needs so many observations.
MIN_ROWS = 5
# A category with more levels than the first number is absorbed as groups, of which there are at
# most the second.
DENSE_LEVELS, MAX_GROUPS = 100, 5_000
# A column is constant within some groups if this share of its variance is between them.
NESTED = 0.95
# The log Bayes factors that a band of detail, a pair and a grouping need. A pair needs half the log
# of the number of pairs more. They were set on the real tables of benchmarks/real_tables.py.
DETAIL_EVIDENCE, PAIR_EVIDENCE, GROUP_EVIDENCE = 3.0, 2.0, 8.0
# The chance that a category with normal effects is given an outlying level.
OUTLYING_LEVEL = 0.01
# A zero or a count says less than an amount does. So the zeros and the rate get this share of the
# location's number of joint functions.
GLM_JOINT_SHARE = 0.4

# Convergence

# The τ from which each kind of component starts, that of any other kind and of the scale's, and
# the first ρ. They save rounds, and hardly move the result.
FIRST_TAUS = {"line": 0.1, "rank": 0.05, "kernel": 0.1}
FIRST_TAU, FIRST_SCALE_TAU, FIRST_GROUP_RATIO = 0.02, 0.01, 0.1
# The loop ends when a round changes the degrees of freedom by less than this share, and moves the
# fit by less than this squared distance in standard errors for each of them. The additive fit only
# chooses the other terms, and can stop sooner.
TOLERANCE, ADDITIVE_TOLERANCE, GLM_ADDITIVE_TOLERANCE = 0.01, 1.0, 0.1
# It also ends when so many rounds have raised the leave-one-out log-likelihood by less than that.
PATIENCE, MAX_ROUNDS = 8, 200
# Sums of products cost most of the time, and any weights near the right ones lead to the same fit.
# So they are renewed when the log weights have moved by this much, in the root mean square.
STALE_WEIGHTS = 0.4
# Leverages are renewed when the degrees of freedom have moved by this share of those that are left.
STALE_LEVERAGES = 0.01
# Beyond this many rows, small leverages are estimated, from so many random projections.
EXACT_LEVERAGES, LEVERAGE_PROBES = 5_000, 32
# The loop holds at most so many rows, and cells of the additive basis, in memory. One more step of
# the location then takes in all rows. The zeros and the rate have no such step, and hold more.
HELD_ROWS, GLM_HELD_ROWS, HELD_CELLS = 80_000, 200_000, 40_000_000
# However wide the basis is, the loop may hold so many rows.
LEAST_HELD_ROWS = 5_000

# The likelihood

# Beyond this normal score the density falls only as a power, so that one wild y cannot set the
# shape for all the others.
OUTLYING_SCORE = 3.5
# Moments of normal scores are taken with the scores cut here, which leaves 99.5% as they are.
WINSORISED_SCORE = 2.8
# If y has zeros, Box-Cox is shifted by this quantile of the positive y.
SHIFT_LEVEL = 0.1
# h keeps its curve beyond the greatest y for this share of that y's distance from the median.
BEYOND_GREATEST = 0.25
# Prior standard deviations of the skewness and the tail parameter. They keep a small sample's
# errors near to normal.
SKEWNESS_SD, TAIL_SD = 0.3, 1.0
# g has this many pieces for each unit of the normal scores that the rows reach on either side, and
# this is the prior guess at the step of its log slope from one piece to the next.
PIECES, SLOPE_STEP_SD = 4, 0.1
# The same guess for the calibration, which should stay nearer to a straight line.
CALIBRATION_STEP_SD = 0.05
# The location is fitted with this share of the errors' tail parameter. With all of it,
# rare but real effects, such as holidays, are passed over as outliers.
TAIL_SHARE = 0.5
# With long tails, a fit to a few rows can side with any one of them, and leaving a row out is no
# longer linear. So between these degrees of freedom for each row, the location's fit turns to
# least squares.
LEAST_SQUARES_FROM = (0.125, 0.25)
# If the largest y is censored, h keeps its curve for this many more ranges of y. Were it a line
# from there on, intervals for a median beyond follow-up would cover as little as 0.24.
BEYOND_CENSORING = 3.0

# Where the columns all but determine some y, their σ could shrink for ever. So in the location's
# fit no row weighs more than this many typical ones, and σ is at least this share of the width of
# a typical interval.
MAX_PRECISION, LEAST_SCALE = 10.0, 0.25
# For the same reason, the log scale and the skewness stay within this distance of their means.
SPREAD_LIMIT = 2.5
# Their terms' signal is discounted by this many standard errors of chance. Without it, 90%
# prediction intervals from 30 to 60 rows hold 0.88.
SHRINKAGE_THRESHOLD = 1.0
# A y is coarse if its rows say less than this share as much of the scale as of the location. The
# scale and shape are then constants, and there is no calibration. For a y of 0 or 1 those would
# mimic the location, and flatten its effects: intervals from 150 rows then cover 0.67.
COARSE = 0.2

# Ties

# A value of y with this share of the rows is common.
COMMON_VALUE = 0.03
# The peak of a smooth distribution has at most this many times the rows of the next value.
SMOOTH_PEAK = 2.0
# A value's frequency, or its absence, is beyond chance below this probability.
BY_CHANCE = 1e-3
# Equal rows are copies if rows with the next value of y are less than this share as common.
COPIES = 0.15

# The mean

# The far tail of g is bent if the fitted means' total is further than the first share from y's.
# Beyond the second, asking for a mean warns.
MEANS_BALANCED, MEANS_OFF = 0.02, 0.05

# Intervals

# The penalties were chosen from the same rows, and take a weak term to be absent. So intervals
# take each prior variance to be this many times as large. The factor gives 95% coverage in the
# real cells of benchmarks/real_cells.py.
PRIOR_INFLATION = 3.5
# For the same reason, each of the location's gains this many sampling variances of a mean, at 250,
# 1,000 and 4,000 rows.
LOCATION_FLOOR = (4.0, 10.0, 18.0)
SIZES = (250, 1000, 4000)
# Each of the shape's gains this many, and each of the zeros' and the rate's this many.
SHAPE_FLOOR, GLM_FLOOR = 1.5, 3.0
# Beyond a column's range, its effect may go on as it did within: over about this many of its
# standard deviations for each width of the range. That drift levels off at so many widths.
RANGE_IN_SDS, LONGEST_DRIFT = 3.5, 4.0
# A mean also leans on a tail that all rows share. That error is this multiple of the scale's.
SHARED_TAIL = 1.0
# A fitted quantile's variance over a sample quantile's, at those sizes. Few rows pull the shape
# towards the normal one, which varies less.
SHAPE_VARIANCE = (0.73, 0.97, 1.1)
# The levels at which the shape's misfit is measured. It is scaled by a sample quantile's standard
# error over the part of it that is the shape's, which is 1.2 to 1.7 at these levels.
MISFIT_LEVELS, MISFIT = (0.1, 0.3, 0.5, 0.7, 0.9), 1.4
# Beyond the last event, z is known only to this multiple of its distance from there.
BEYOND_FOLLOW_UP = 1.0

# Averages

# The bias that the correction leaves is judged under the inflated prior, with each variance raised
# by this many sampling variances of a mean.
EFFECT_FLOOR = 1.0
# In the correction's weights, a prior variance τ that predicts the changed column is multiplied by
# 1 + 50τ. Without that, intervals cover 0.15 beside a category with three rows to a level.
UNDERSMOOTHING = 50.0
# Over σ², the prior variance of an effect that only one group has. It is as good as free.
GROUP_EFFECT = 10.0
# A slope's step is at least this share of the column's 10%-to-90% range, or for a positive column
# twice this share of the value. Between close values, or beside a heap, a slope is mostly noise.
SLOPE_STEP = 0.05
# A column labels groups of rows if each of its values has about this many.
ROWS_PER_LABEL = 10
# In a plain average all lines and levels are balanced exactly, as least squares would have them, if
# there is at most this share of one for each observation.
FREE_LINES = 0.25
# The kernel costs most of the time, and matters to an average only over few rows. So the weights
# balance it for at most so many.
KERNEL_ROWS = 5_000
# In an average over many rows, the fitted means leave out a kernel that adds less than this many
# sampling variances of a mean.
IDLE_KERNEL = 30.0
# In a test of one column, the others' prior variances are this many times as large, so that what
# they share with it is not left for it to explain.
TEST_INFLATION = 10.0
# That may add this many degrees of freedom for each row, and finer details as many functions.
# Without the bound, the controls use up a sample of 40 rows, and no test rejects.
TEST_BUDGET = 0.1

# Forecasts

# The prior standard deviations of a part's log variance: of the pooled one about the typical one,
# of a series' own about the pooled one, and of a factor on all of a series' variances. They were
# set on the tuning frames of benchmarks/many_series.py.
POOLED_SD, SERIES_SD, SERIES_SCALE_SD = 2.0, 0.7, 0.7
# A step whose value is further than so many standard deviations from what the others predict is
# an outlier, such as a holiday.
OUTLYING_STEP = 3.0

# Constraints

# A monotone constraint is contradicted if meeting it costs this much, as a χ². Chance seldom gives
# a flat column more than 10.
CONTRADICTED = 25.0


def held_rows(n_functions: int, most: int) -> int:
    return min(most, max(HELD_CELLS // n_functions, LEAST_HELD_ROWS))


def for_size(values: tuple[float, ...], n: float) -> float:
    """A setting that is given at `SIZES`, at n observations."""
    return float(np.interp(np.log(n), np.log(SIZES), values))
