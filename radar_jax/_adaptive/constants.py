"""The rule's constants. All but `FIRST_PROBE` are free of units."""

# Time. A running mean with memory n gives step t the weight n / (t + n - 1).
STEPS_PER_AGE, LARGEST_POOL = 128, 16  # a step pools this share of the age, up to so many
EPOCHS_PER_AGE = 32
FAST, SLOW = 10.0, 3.0  # the memories of the level, and of the other statistics
OUTLIER = 3.0  # how far one step may stand out from all that a statistic remembers
FORGETTING = 0.15  # when the level falls, the sums fall by this power of it
MOMENTUM = 0.25  # of the gradients, and the mean's share in the point where they are taken
EARLY_PACE, LATE_PACE, YOUTH = 24.0, 1.5, 60.0  # the first fades after YOUTH gradients

# Factor
DAMPING = 0.07  # the factor is left the curvature of about fourteen single columns
ROWS_PER_DAMPING = 120.0  # to damp a factor that is not well known destabilises the rest

# Moments, in sightings of a column
PRIOR = 1.7  # added to each variance, so that a few small gradients prove nothing
SEEN, WELL_SEEN = 5.0, 50.0  # at which a column counts half among the active, and the candidates
UNEQUAL = 30.0  # the ratio, sightings and odds at which columns are plainly in different units

# Temperature
FIRST_PROBE = 0.2  # in the loss's units
PROBE_GROWTH, PROBE_DECAY = 30.0, 1.2
DITHER, DITHER_STEPS = 0.8, 200.0  # its response in deviations, and the readings until that fades

# Step
STEP = 0.45  # AdaGrad's rate, in the coefficient that changes a score by one noise deviation
DISTANCE = 0.4  # what the coefficient's own size adds to that rate, for each unit of pace
MARGIN = 0.5  # the share of its two limits that the load may reach

# Selection
FIRST_THRESHOLD, LEAST_THRESHOLD = 3.0, 1.15
SMOOTHING = 7.0  # epochs over which the threshold follows the share of active coordinates
ESTABLISHED = 24.0  # standard errors times the threshold, at which half the relief is given
SELECTION = 0.25  # standard errors that a coefficient needs, over the threshold's square
MOST_DROPPED = 0.1  # of the l1 norm: collinear columns may all be small and matter together

SMALLEST, LARGEST, OLDEST = 1e-30, 1e22, 2.0**23  # what float32 leaves room for
