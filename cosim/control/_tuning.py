"""The controllers' and the policies' tuning constants."""

# The inverter controllers' iterations.
LEAST_GAIN = 1e-3
"""`corrected` stops when another round promises to save less than this share of the cost."""
TRUSTED_MOVE, TRUSTED_MOVE_IN_BAND, TRUSTED_LINDISTFLOW_MOVE = 8e-3, 2e-3, 3e-2
"""The largest change of a |V|^2, in pu, that is left to the sensitivities with no new AC solve."""
TAP_REVIEW_SLOTS = 5
"""With many plants, taps that can be kept still are weighed against others only this often."""

# Margins inside the band.
INVERTER_MARGIN_SLOTS, SWITCHING_MARGIN_MINUTES = 120, 1440
"""The half-life of the largest swing that the inverters, and the banks and taps, allow for."""
EXPECTATION_MINUTES = 60
"""For banks and taps, a swing is measured from the mean over this time."""
LEAST_SWING_PU = 1.5e-4
"""Makes a node on the very edge of the band cost enough to pay for a step."""
MARGIN_WORTH = 4.0
"""Using all of a soft margin costs this many times what one tap step could save."""

# Curtailment.
LEAST_RELIEF, LEAST_RELIEF_PU = 0.1, 1e-3
"""Nothing is curtailed for a node that it would lower by less: of its excess, and in pu."""

# Corrective action.
CORRECTIVE_MARGIN = 0.25
"""The share of the usual margin that it restores, so that the next slot does not need another."""
RETRY_FACTOR, RETRY_DECAY = 2.0, 0.9
"""A violation that was left is tried again once it has grown so much. That mark then decays."""
FIRST_STATE_INTERVALS, CORRECTION_INTERVALS = 120, 24
"""For how long the first state, and a correction of an enforced band, are taken to last."""
LINEAR_STEPS = 2
"""After a longer move of a tap, the model is linearised again."""

# Searching the states.
LISTED_STATES = 16
"""Up to so many states are each costed by the AC model, and not searched."""
LEAST_SAVING = 1e-3
"""A move must save this share of what one tap step could."""

# `smoothed`.
PRICED_WEIGHTS = (0.4, 0, 0, 0.4, 0.2, 0)
EXACT_WEIGHTS = (0.8, 0, 0, 0.2, 0, 0)
UNCERTAIN_WEIGHTS = (0.4, 0.3, 0, 0.3, 0, 0)
COST_HORIZON_INTERVALS = 8.0
SLOT_MEMORY_INTERVALS, SLOT_HORIZON_INTERVALS = 3.0, 4.0
POWER_MEMORY_HOURS, POWER_HORIZON_HOURS, DWELL_HOURS = 1.0, 3.0, 4.0

# Daily limits.
STEP_WORTH = 0.07
"""The share of the gain still to come today at which the steps left are together priced."""
TYPICAL_HOURS_LEFT = 17.0
"""`dqn` learns with the shadow price of this time before midnight."""
STRANDED_SHARE = 0.5
"""Of the rest of the day, over which a state that cannot be left is charged its usual regret."""

# `dqn`.
NEAR_BEST, LARGE_ERROR, WEIGHT_DECAY = 0.3, 0.2, 0.1
"""The regret past which a candidate's errors count for less, the loss's knee, and AdamW's decay."""

# The policies that see the future.
SOLVED_STATES = 4
"""Of more than `LISTED_STATES`, the AC model solves so many in every slot."""
STAGE_INTERVALS = (1, 2, 4, 8, 16, 32)
"""The length of each stage after the next interval, in a receding horizon. Each has one state."""
SLOTS_TOLD_APART, SAMPLED_SLOTS = 5, 96
"""The most slots on which the next interval, and the whole run, are costed."""
