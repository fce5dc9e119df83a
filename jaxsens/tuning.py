"""The constants that trade speed against precision, each with its reason.

Seconds here are counted from a model's operations and never timed, so that a seed gives one answer on every machine.
Limits of size stand beside the code that refuses what is past them, and an algorithm's own constants beside it.
"""

# Which methods enter the contest of `auto`.
SPA_SMALL_STEP = 100  # operations; in a larger step, finding boundaries costs more than it gains over scores
PHANTOMS_LONG_MEMORY = 100  # steps; on a shorter memory the likelihood ratio beats phantoms
PHANTOMS_LARGE_STEP = 500  # operations; a larger model has a state in which two paths seldom meet
PHANTOMS_FEW_OUTCOMES = 24  # with more outcomes, and as many parameters, most get too few pairs
PHANTOMS_MANY_DRAWS = 64  # in a step; only a few get a pair, and each pair must carry the whole state
DIFFERENCES_LONG_MEMORY = 1000  # steps for each parameter; on a shorter memory the likelihood ratio is seldom beaten
CONTROLS_LONG_PATH = 400  # steps; on a shorter path the score has too little variance to remove
CONTROLS_MOST_SLOPES = 100  # transitions × parameters; more would slow each step by more than the gain
CONTROLS_MOST_SUMS = 8192  # of a path; more would crowd the cache

# The contest.
CONTEST_SECONDS = 0.1  # for each method; enough to rank variances that differ by a half
CONTEST_SHARE = 0.125  # of the work that the run is expected to take, for each method
WORTH_COMPILING = 0.25  # seconds; a run that reaches its precision sooner is over before a rival has been compiled
TRIFLING = 0.01  # seconds; a trial so short is held even for a shorter run
COSTLY_PILOT = 10.0  # seconds; a rival whose pilot and trial take more than this, and than the run, is not tried
BIAS_HANDICAP = 3.0  # on the variance of `fd` and `spa+kernel`, so that an unbiased method wins where it is near
HEAVY_TAIL = 300.0  # the factor on a pilot's variance where one group of paths holds it all, as it may be far larger
WORTH_A_SECOND_RUN = 3.0  # a parameter gets a method of its own only where that is so many times better
MANY_ROWS = 7  # among more, the median decides, so that a few rows which have seen nothing do not
SEARCH_STEP_FACTOR = 10.0  # on the step of `fd` in a search, whose batches are small

# Finite differences, as a method and in the audit. Steps are relative to the parameter.
FALSE_ALARM = 1e-4  # of one audit, or one test for a kink, over all its rows; a run may have several
WIDEST_STEP = 0.1  # with twice that on each side, a rate or a probability usually stays in its range
BIAS_SHARE = 0.35  # of the standard error; an interval that counts such a bias is 6% wider
FAINT_EFFECT = 3e-3  # of a path's standard deviation; a step that moves the mean less is widened, if it is under 0.1
EXPLODED = 1e6  # a mean that a small step multiplies by more is taken to have grown without bound there
STEP_PILOT_SECONDS = 0.01  # for each trial of the steps; the bias at a wide step shows in few samples
KINK_SECONDS = 0.5  # the most for one trial that tells a kink from a sharp bend
AUDIT_STEP = 0.05  # a hidden jump is crossed by a share of the paths of about this size
AUDIT_SHARE = 0.03  # of the run's work
AUDIT_SECONDS = 0.003, 0.03  # for a short run: at first, when most of the time is overhead; and if that is too coarse
AUDIT_AIM = 0.1  # of a derivative; an audit that could not have shown such a bias is too coarse
EARLY_AUDIT = 0.05  # seconds; a run is first audited after so much work, so that a failure wastes little
LONG_RUN = 2.0  # seconds; a shorter run of a method that the user named is audited only at its end
CONFIRMING_SECONDS = 0.5  # or the run's own work if that is more: the most for each closer look at a suspect
OUTCLASSED = 30.0  # times the variance of the audit's differences for the same work; those need a narrower step
OUTCLASSED_IN_BATCHES = 1000.0  # the same for training, where noise averages out and the bias of a step does not
MOST_DIFFERENCES = 256  # elements of the parameters for which `auto` takes `fd`; each costs four more paths

# The pilots that choose how to replicate.
SHORT_CYCLE = 30  # steps; with cycles this short, no better regeneration state is looked for
LONG_CYCLE = 250  # steps; with longer cycles, lanes wait for each other so long that batches are better
TIMES_TO_SETTLE = 16  # autocorrelation times that a pilot must last, since a shorter one underestimates them
REGENERATIVE_STEP = 200  # operations; most models with a smaller step regenerate, so cycles are compiled at once
FIRST_PILOT_STEPS = 8192  # of a path whose length is not known; most end sooner, and the rest get fewer lanes
TILE_SECONDS = 0.5  # the most for one tile, so that a first answer comes soon

# The pilot that places the windows.
WINDOW_POINTS = 200  # wanted on the thinner side of a level; so many give its share to about 7%
WINDOW_SECONDS = 0.5  # the most that it takes for those
QUANTILE_PASSES = 8  # the most; each comes ten times nearer, and a float32 has seven digits
FINEST_BIN = 0.002  # of the mass; a quantile in so small a bin is placed well inside its window
MOST_RESTARTS = 4  # of a run whose window proves to be on the wrong atom, since a level at an edge never settles

# When a run stops. Budgets are in seconds.
DEFAULT_REL_ERROR = 0.01
DEFAULT_BUDGET = 2.0  # for a run with no goal, which someone is waiting for
TOO_FEW, USEFUL = 100, 1000  # samples; a run with no goal that gets under the first says how long the second take
LEAST_EFFORT = 3.0  # before a row is given up, since an early standard error is a poor guide
BUDGET_FOR_ZERO = 60.0  # for the relative error of what may be zero, which no run may reach
BUDGET = 600.0  # for any other relative error, unless `max_seconds` is given
ROUND_GROWTH = 8  # the most, from one round to the next, so that a poor early variance wastes little
MAX_SKEWNESS = 0.25  # of an estimate; beyond it even the corrected interval covers too seldom
MAX_STRETCH = 16  # of the trailing window of scores, whose variance grows with it

# The run with which a plan checks its methods.
CHECK_SAMPLES = 2**10, 2**16  # the fewest and the most; fewer would miss most faults
CHECK_SECONDS = 1.0  # the most, for a model whose samples are costly
NEARBY = (
    0.05  # relative; a warm-up is trusted only so far from where it was found, since memory grows steeply with load
)

# One batch of `expectation` or `optimize`.
BATCH_GROUPS = 16  # a tile's worth, which costs nothing to keep apart, and is enough for the checks
BATCH_PASSES = 3  # the most over other paths, to place the windows; each costs as much as the values do
WORTH_SHARING = 1e-4  # seconds; less work is done before another thread has woken
MANY_BATCHES = 4096  # under one `vmap`; the host's overhead for so many is about what XLA takes to compile them
TINY_BATCH = 2e-5  # seconds; XLA's slower code then takes less than that overhead
BRIEF = 0.1  # seconds; the caller's own thread may run so much, although it cannot be interrupted meanwhile
FEW_FOR_WINDOWS = 4096  # samples; with fewer, the bias of a window or a quantile is seldom small beside the estimate
FEW_FOR_RATIOS = 64  # samples; with fewer, what the jackknife leaves of the bias of a ratio can pass a thousandth
CYCLES_IN_A_LANE = 2048  # so many keep the lanes of a tile level to within a few percent
CYCLES_ON_AN_ACCELERATOR = 256  # in a lane, where more lanes cost nothing
FEWEST_CYCLE_LANES = 256  # to fill a tile on each core
CHECK_SPACING = 8  # the calls numbered 1, 8, 64, ... are searched for warnings, which takes as long as several calls
USUAL_CYCLE = 10  # steps, as assumed where no pilot has measured a path
