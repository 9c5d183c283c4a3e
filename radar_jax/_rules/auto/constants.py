"""The rule's constants. All are free of units, but for the two that begin the search."""

# Time. A running mean with memory k gives step t the weight k / (t + k - 1).
STEPS_PER_AGE, LARGEST_POOL = 128, 16  # a step pools this share of the age, up to so many gradients
EPOCHS_PER_AGE = 32  # an epoch lasts this share of the age
SETTLED, TRAVELLING = 1.5, 4.5  # for the iterates: in the end, and how much more at first
AVERAGING = 3.0  # for the temperature, the burstiness and the factor
TRACKING = 10.0  # for the gradients' level and the steps' load
FORGETTING = 0.1  # a sum keeps t / (t + this) of itself
OLDEST = 2.0**23  # beyond this age, float32 sums would stop growing
CLIP = 3.0  # how far one step's gradient may stand out from all that a sum remembers

# Factor
DAMPING = 0.25  # the factor is left the curvature of about four single columns
LEAST_LOADED = 10.0  # coordinates taken to be active, since many may become so at once
LEAST_REST = 0.1  # of the variance, outside the factor
SLIGHT_STIFFNESS = 0.02  # at which a factor counts as half present
POOLED_STIFFNESS = 0.15  # pool times stiffness: a stiff problem needs its steps

# Columns
PRIOR_SIGHTINGS = 5.0  # added to each variance, so that a few small gradients prove nothing
WELL_SEEN = 50.0  # sightings at which a column counts half among the candidates
OVERWHELMING, YOUTH = 6.5, 1000.0  # deviations that admit any column; more below this age
WIDEST_UNIT = 100.0  # no column counts for more than this many geometric means in the common unit
REFUTATION = 30.0  # sightings, shortfall and odds at which small columns refute a common unit

# Penalty and selection
LEAST_ODDS = 2.5  # candidates for each active coordinate; it keeps the threshold above 1.35
SMOOTHING = 5.0  # epochs over which the threshold follows those odds
CAUTION = 15.0  # and how many more for a fall beside a factor
RELIEF = 15.0  # standard errors at which half of the penalty is lifted
REFUND = 0.75  # the share of their past penalty that established coordinates get back
STRICT, SHARPNESS = 3.0, 3.5  # from this threshold on a model is plainly sparse; the power below
SELECTION = 2.5  # standard errors that a coefficient of a plainly sparse model needs
MOST_DROPPED = 0.1  # of the l1 norm: collinear columns may all be small and matter together

# Radius
BASE_RADIUS = 0.35  # in the coefficient that changes a score by one noise deviation
SHORTEST_STEP = 0.7  # in Newton steps on the whole dual sum
LONGEST_STEP = 2.0  # and on one pool; the variance includes the signal, so they fall short
STEADY_LOAD = 0.5  # Newton steps that all coordinates together may always take
TRAVEL_AGE = 200.0  # until about this age, a step may change a pool's loss by its own size

# Dither
DITHER_STEPS = 60.0  # squared signal-to-noise ratio of the temperature per e-fold of age
FIRST_DITHER, SAFE_DITHER = 1e-17, 1e-2  # in the loss's units
SEARCH_GROWTH = 30.0  # over the largest fall in the loss; its square while below SAFE_DITHER
LEAST_EVIDENCE = 0.7  # of overshoot, from any step: far away, a bounded loss hardly responds
PATIENCE = 16.0  # standard deviations of overshoot; chance gets there once in 28,000 tries

# Drift
LARGEST_SURGE = 8.0  # in usual lengths: an alarm takes at least six gradients
ALARM = 16.0  # the log of the odds against rows in random order
