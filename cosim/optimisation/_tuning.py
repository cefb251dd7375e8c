"""The optimiser's tuning constants."""

# Prices. They are round estimates, which only set the scale of the weights and default prices.
TAP_STEP_PU = 0.00625
"""One step of the usual regulator: 32 steps over 10% either way."""
ENERGY_KW_PER_PU, LOSS_KW_PER_PU = 0.25, 0.02
"""What 1 pu of voltage is worth at a typical load, for each kW of nameplate."""
DEVIATION_PRICED_MINUTES, POWER_PRICED_MINUTES = 15.0, 10.0
"""A default price is what being one tap step from the best voltage costs in this time."""

# The band.
BAND_TOLERANCE_PU = 5e-6
"""The penalty on a violation balances the objective's pull this far outside the band."""
LEAST_MARGIN_PU = 5e-5
"""Ten times that, so that a voltage which is held at the edge is inside the band."""
LARGEST_MARGIN = 0.4
"""The share of the band that the margin on one side may take, so that some is left to aim for."""

# Curtailment.
CURTAILMENT_PRICE = 300.0
"""How many times dearer it is than any other way to lower a voltage. The band is dearer again."""
CURTAILMENT_FAIRNESS = 1.2
"""The price of a plant's last kW over its first, so that like plants curtail like shares."""

# Regulators that act by themselves.
RELAY_CLEARANCE = 0.15
"""The share of a relay's half band that is left for the model's error."""
TAP_PAYBACK_HOURS, FREE_TAP_PRICE = 0.5, 0.2
"""A tap step must repay its price in this time. A free one counts as this share of the default."""

# Effort. These trade time against accuracy on a large feeder.
RELINEARISE_PU = 0.03
"""The sensitivities are recomputed when any voltage phasor has changed by more than this."""
SENSITIVITIES_A_SLOT = 8000
"""They are kept for at least one slot for each so many of their entries."""
ROW_GROUPS, MOST_ROWS, ROW_ROUNDS = 32, 64, 6
"""A constraint's rows fall into groups, and so many are carried, after at most so many solves."""
PLANT_POOLS = 20
"""How many groups of plants a policy tells apart."""
BRANCHING_EFFORT, MOST_BRANCHES = 10_000, 80
"""Branch and bound may solve this effort over the square of the controls, up to so many QPs."""
