"""The constants that trade speed against precision, each with its reason.

Seconds here are counted from a model's operations and never timed, so that a seed gives one answer on every machine.
Limits of size stand beside the code that refuses what is past them.
"""

# Which methods enter the contest of `auto`.
SPA_SMALL_STEP = 100  # operations; in a larger step, finding boundaries costs more than it gains over scores
PHANTOMS_LONG_MEMORY = 100  # steps; on a shorter memory the likelihood ratio beats phantoms
PHANTOMS_LARGE_STEP = 500  # operations; a larger model has a state in which two paths seldom meet
PHANTOMS_FEW_OUTCOMES = 24  # with more outcomes, and as many parameters, most get too few pairs
CONTROLS_LONG_PATH = 400  # steps; on a shorter path the score has too little variance to remove
CONTROLS_MOST_SLOPES = 100  # transitions × parameters; more would slow each step by more than the gain
CONTROLS_MOST_SUMS = 8192  # of a path; more would crowd the cache

# The contest.
CONTEST_SECONDS = 0.1  # for each method; enough to rank variances that differ by a half
WORTH_A_SECOND_RUN = 3.0  # a parameter gets a method of its own only where that is so many times better
MANY_ROWS = 7  # among more, the median decides, so that a few rows which have seen nothing do not
SEARCH_STEP_FACTOR = 10.0  # on the step of `fd` in a search, whose batches are small

# The run with which a plan checks its methods.
CHECK_SAMPLES = 2**10, 2**16  # the fewest and the most; fewer would miss most faults
CHECK_SECONDS = 1.0  # the most, for a model whose samples are costly
NEARBY = (
    0.05  # relative; a warm-up is trusted only so far from where it was found, since memory grows steeply with load
)

# One batch of `expectation` or `optimize`.
BATCH_GROUPS = 16  # a tile's worth, which costs nothing to keep apart, and is enough for the checks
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
