"""The rule's constants. All but `FIRST_DISPERSION` are free of units."""

# Time. A running mean with memory n gives step t the weight n / (t + n - 1).
STEPS_PER_AGE, LARGEST_POOL = 128, 16  # a step pools this share of the age, up to so many
EPOCHS_PER_AGE = 32
SLOW = 3.0  # the memory of most statistics
SLOWEST, FAST = 2.0, 10.0  # the range of that of the gradients' norm
OUTLIER = 3.0  # how far a value may stand out from its statistic before it is doubted
FORGETTING = 0.15  # when the gradients shrink, the sums shrink by this power of their norm
MOMENTUM = 1 / 3  # of the gradients, and the mean's share in the point where they are taken

# Deflation
DAMPING = 0.08  # the factor is left the curvature of about twelve single columns
ROWS_PER_DAMPING = 150.0  # to damp a factor that is not well known destabilises the rest

# Moments, in sightings of a column
PRIOR = 1.25  # added to each variance, so that a few small gradients prove nothing
WELL_SEEN = 35.0  # at which a column counts half among the candidates, and in the dither
UNEQUAL = 30.0  # the ratio, sightings and odds at which columns are plainly in different units

# Dispersion
FIRST_DISPERSION = 0.2  # in the loss's units
GROWTH, DECAY = 5.0, 1.3  # of an estimate that is above the loss, in one step
DITHER = 1.3  # the first response, in deviations
LOUDEST = 2.0  # the noise, in deviations, beyond which a response is discounted

# Step
STEP = 0.75  # AdaGrad's rate, and the share of a coefficient's own size that adds to it
FACTOR_MARGIN, LOSS_MARGIN = 0.6, 1.8  # for step size times curvature, and the fall over the loss
AVERAGE = 1.5  # the memory of the iterates' mean
BOOST, BURN_IN = 10.0, 50.0  # what both gain in large batches, and the age when half is left

# Threshold
SMOOTHING = 10.0  # epochs over which it follows the share of active coordinates
ESTABLISHED = 20.0  # standard errors times the threshold, at which half the penalty is waived
SELECTION = 0.2  # standard errors that a coefficient needs, over the threshold's square
MOST_DROPPED = 0.07  # of the l1 norm: collinear columns may all be small and matter together

SMALLEST, LARGEST, OLDEST = 1e-25, 1e22, 2.0**23  # what float32 leaves room for
