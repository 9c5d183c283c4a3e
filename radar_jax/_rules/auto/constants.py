"""The rule's constants. All are free of units, but for the two that begin the search."""

# Memory. A running mean with memory k gives step t the weight k / (t + k - 1).
AVERAGING = 3.0  # for the iterates, the temperature and the burstiness
TRACKING = 10.0  # for the gradients' level and the steps' load
FORGETTING = 0.3  # the dual sum keeps t / (t + this) of itself
EPOCHS_PER_AGE = 32  # an epoch lasts this share of the age
OLDEST = 2.0**20  # beyond this age, float32 sums would stop growing
CLIP = 3.0  # how far one gradient may stand out from all that a sum remembers

# Columns
PRIOR_SIGHTINGS = 5.0  # added to each variance, so that a few small gradients prove nothing
WELL_SEEN = 50.0  # sightings at which a column counts half among the candidates
OVERWHELMING = 12.0  # standard deviations that admit a column however small its gradients are
WIDEST_UNIT = 30.0  # no column counts for more than this many geometric means in the common unit
LARGEST_UNIT = 1.5  # steps take a small column for at most this many times its own unit

# Penalty and selection
LEAST_ODDS = 2.5  # candidates for each active coordinate; it keeps the threshold above 1.35
RELIEF = 10.0  # standard errors at which half of the penalty is lifted
STRICT, SHARPNESS = 3.0, 3.5  # from this threshold on a model is plainly sparse; the power below
SELECTION = 2.5  # standard errors that a coefficient of a plainly sparse model needs
MOST_DROPPED = 0.1  # of the l1 norm: collinear columns may all be small and matter together

# Step
BASE_RADIUS = 0.35  # in the coefficient that changes a score by one noise deviation
GROWTH = 0.8  # the share of a frequent column's coefficient that adds to its radius
LONGEST_STEP = 2.0  # in Newton steps; the variance includes the signal, so they fall short
STEADY_LOAD = 0.5  # Newton steps that all coordinates together may always take
TRAVEL_STEPS = 200.0  # until about this age, a step may change a batch's loss by its own size
SPARE_LOAD = 0.5  # the share of the loss that may go into longer steps on frequent columns

# Dither
DITHER_STEPS = 30.0  # squared signal-to-noise ratio of the temperature per e-fold of age
FIRST_DITHER, SAFE_DITHER = 1e-17, 1e-2  # in the loss's units
SEARCH_GROWTH = 30.0  # over the largest fall in the loss; its square while below SAFE_DITHER
PATIENCE = 14.0  # standard deviations of overshoot; chance gets there once in 30,000 tries
