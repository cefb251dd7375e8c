"""The tuning constants of the error model, the state estimator and the forecast.

None comes from field data or from a publication. They are our own judgement, and those of the two
filters were chosen on synthetic profiles. No measurement singles out a value, so each docstring
says only why its size is reasonable.
"""

# The error model

LOAD_DRIFT_HOURS = 4.0
"""The time between independent draws of a load's error. A wrong estimate of a load should last
for part of a day: much faster and it would be mere noise, much slower and it would be a bias."""

# The patterns

LOAD_PATTERNS, SUN_PATTERNS, LINE_PATTERNS = 16, 6, 12
"""The singular vectors that are kept. The filters' work grows with the cube of their total. The
sun needs the fewest, because one cloud covers many plants."""
ENERGISED_PU = 0.1
"""Below this no-load voltage a device counts as disconnected. Any value well between 0 and 1 pu
would serve."""

# The estimator

UNEXPLAINED_PU2 = 1e-3
"""The standard deviation of the part of a squared voltage that the patterns cannot represent,
which is 0.0005 pu of voltage. It keeps the filter from trusting a noiseless sensor completely."""
MIN_LINE_ERROR = 0.01
"""The least relative error that is assumed of the lines. With none, the filter could never use
their patterns to absorb other small errors of the model."""
LINE_DRIFT_HOURS = 4.0
"""The time constant of the lines' estimated errors. The true ones are constant, but their patterns
hold at nameplate load only, so the estimate is let drift as fast as that of the loads."""
RESIDUAL_RATE = 0.1
"""The weight of a new reading in a noiseless sensor's mean residual. A memory of about ten slots
follows a lasting residual, and not a single jump in load."""
MARGIN_DEVIATIONS = 3.0
"""The standard deviations of uncertainty by which the voltage band is narrowed. Loads jump, and a
feeder has many nodes, so the usual two would often be exceeded."""
POWER_FLOW_TOLERANCE_PU = 5e-5
"""The tolerance of the estimator's AC power flow: a tenth of the unexplained voltage above."""

# The forecast

MEAN_MINUTES = 120.0
"""The memory of the running mean of load and sun. It is long beside a cloud or an appliance's
cycle, and short enough to follow the time of day."""
DECAY_MINUTES = 20.0
"""The time constant with which load and sun return to that mean. It is a little longer than the
synthetic clouds and appliances last, which is 5 to 12.5 minutes."""
STEP_MEMORY_MINUTES = (5.0, 120.0)
"""The memories of the two estimates of the steps' covariance. The short one responds to passing
clouds, and the long one remembers them through a calm spell."""
INITIAL_STEP = 0.05
"""The standard deviation of a one-minute step, in shares of nameplate, until steps have been seen.
Measured homes and panels ramp by about as much (see docs/profiles.md)."""
STEP_FLOOR = 0.01
"""The share of that initial variance which always remains. It keeps the covariance positive
definite when nothing moves, as with the sun at night."""
MAX_READINGS = 20
"""The latest readings that the forecast uses. This bounds the work under a long delay, and at
one-minute slots it spans `DECAY_MINUTES`."""
