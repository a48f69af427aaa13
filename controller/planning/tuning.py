"""The planner's tuning constants, each with its reason.

Numerical tolerances stay beside the code that needs them. `python -m benchmarks.planner` measures a change here.
"""

# Discretisation
MOST_COMBINATIONS = 36  # of a group's pumps; each costs an EPANET solve in every step
MOST_PRICE_STEPS = 56  # prices cut the steps only up to this many, so that the MILP stays small
COARSE_GRID_S = 900  # on a switching grid this coarse the SLP can do little, so the beam search leads
ALIKE = 0.02  # twins whose learnt flow and power differ by less are one bank, and share the work evenly

# Work, in nominal seconds. `python -m benchmarks.replans` compares them with the clock
SOLVE_WORK_S, ASSET_WORK_S = 3e-6, 5e-7  # of a step of a replay: fixed, and for each tank, pump and reservoir
TRIAL_WORK_S, LINK_WORK_S = 1e-6, 1.1e-7  # of one of EPANET's trials: fixed, and for each link
USUAL_TRIALS, FULL_TANK_TRIALS = 2.0, 8.0  # in a step, and more while the inlet of a full tank shuts and opens
REPLAY_WORK_S = 1.5e-3  # to set a replay up and to evaluate it
SNAPSHOT_FACTOR, SNAPSHOT_WORK_S = 3.2, 4.5e-5  # a snapshot starts further from its answer, and is solved more exactly
TRANSITION_WORK_S, BEAM_SOLVE_FACTOR = 2e-5, 1.0
HIGHS_WORK_S, ITERATION_WORK_S, NONZERO_WORK_S, SET_UP_ITERATIONS = 2e-4, 1.2e-5, 4e-9, 35
RESTART_ITERATIONS = 12  # to set up a solve from the last basis
MILP_ITERATION_FACTOR, ITERATIONS_PER_CHECK = 6.0, 12
PYOMO_TERM_WORK_S = 1.2e-5
IPOPT_WORK_S = 5e-6  # for an iteration, for each variable and row
KNOT_WORK_S = 5e-5  # for each knot of the SLP's linear model
DESCENT_WORK_S = 1.5e-7  # for each row and variable of an SLP step
MERGE_WORK_S = 6e-5  # for each move that is tried on the affine model
ROUND_WORK_S = 1e-3
SLOW_MACHINE = 3  # work that has to be done may take this many times as long on the clock

# Replays
DRY_RUN_STOPS_TRIED = 3  # then a pump that runs dry is stopped for the rest of the horizon
FIRST_REPLAY_S = 10.0  # the first replay may overrun the budget by this, as there is no answer without it
OWN_CONTROLS_S = 3.0  # for the replay of the file's own controls, which only gives a first schedule
SLOW_REPLAY_FACTOR = 6  # a replay with this many times the usual steps is stuck in one-second steps, and is dropped
LEAST_REPLAY_S = 0.3  # no replay is dropped sooner
# Where EPANET has halted, a new incumbent's switches need so many samples, with fewer trials and other rounding errors.
CONVERGENCE_CHECKS, TRIALS_SHARE, ROUNDING_ERROR = 20, 0.95, 1e-9
HALT_COST = 0.3  # of its cost, for a schedule that then always halts

# Objective
MOVE_SUPPRESSION = 0.1  # of a pump's running cost: enough to stop re-plans from switching for no gain
MOVE_SUPPRESSION_S = 3600  # a re-plan pays for changing this much of the last plan; later moves are free
PEAK_SPREAD_HOURS = 4  # a peak charge counts as an energy price spread over this long, to scale the penalties
EXCESS_INTERVALS = 2  # power above a peak for this many demand intervals fills one of them, wherever it begins
SHAVED_RUNS = 3  # within the horizon, short runs can take this many times as much excess without a peak
LASTING_EXCESS_HOURS = 1.0  # above a peak: moving switches will not remove it
PEAK_TOLERANCE = 0.015  # a combination's power changes by about this with the levels
NOTABLE_PEAK = 0.1  # of a plan's cost: a peak that costs this above its target is searched on like a violation
NEAR_PEAK = 0.04  # above the peak so far
EVENT_WEIGHTS = 1.4, 0.5  # of the penalty on passing an event's cap, at its start and at its end
NOTABLE_KW = 0.05  # a smaller power is the error of a snapshot

# Penalties, as multiples of (the highest cost of a metre in the tank, the highest cost of an hour's pumping).
# Each is above any saving, and the limit with the smallest is given up first.
TANK_EMPTY_PENALTY = 60, 200
TANK_LIMIT_PENALTY = 6, 5  # the reserve and the top
MIN_PRESSURE_PENALTY = 6, 10
TANK_END_PENALTY = 4, 2
TANK_TURNOVER_PENALTY = 2, 1
FORBIDDEN_HOUR_PENALTY = 0, 200  # dead-heading, exclusive pumps together, or going against an override
SHORT_HOUR_PENALTY = 10, 50  # an hour missing from a minimum run or rest
EXTRA_START_PENALTY = 2, 10

# The works and the water
WORKS_HOUR_PENALTY = 4  # times the highest cost of the largest pump's water, for an hour past a bound or a step
WORKS_MARGIN_COST = 0.1  # of that penalty, for an hour at the bound itself: about what a tariff can save
MOST_PUMP_RATIO = 10  # of the largest pump's flow to the smallest's, in raising the other penalties above that one
EXCESS_FOR_A_RUN = (
    0.25  # of a tank's range: a merge that passes a limit by this needs a new run, with its changes of flow
)
AGE_PENALTY_HOURS = 6  # water that is too old for this long weighs as the turnover that would have renewed it
AGE_MARGIN = 0.1  # of the limit: ages are estimates, and slow to correct
QUALITY_MARGIN_COST = 0.5  # of the penalty, within the margin of a turnover or an age: still above any saving

# MILP
FREE_BINARIES = 80  # in one solve; with all of them free, HiGHS needs minutes

# Budget
OVERTIME_S = 2.0  # past the budget, to make a schedule that fails supply safe
LAST_REPLAY_S = 120.0  # for the last replay of a patient search, which an empty tank can make very long
SEARCH_SHARE = 0.96  # of the time limit; the rest is for the last replay

# Beam search
BEAM_MOST_WORK = 10_000  # combinations × nodes × steps, up to which the beam also runs on a fine grid
BEAM_FIRST_WIDTH = 60  # of the first pass, which ignores start limits and only learns the cost to go
BEAM_ANSWERS = 4  # schedules from each pass that are replayed
BEAM_DEAD_END = 0.2  # of the cost, for a state that seems infeasible: the estimate may be wrong, so it is finite
COST_TO_GO_STATES = 150  # kept for each step; every lookup compares with all of them
COST_TO_GO_SLOPE = 0.2  # of the water value, added per metre from a known state, so that far ones count less

# Local search
MILP_NODES = 200  # branch-and-bound nodes in one neighbourhood; many small solves gain more than one large one
MILP_WORK_S = 0.2  # for one neighbourhood; a patient search gives it a twentieth of the budget if that is more
TOO_SOON_S = 900  # a search with no patience stops trying to repair a violation that comes this early
STALLED_ROUNDS = 4  # with no gain, after which such a search stops although a violation remains
FIRST_PLAN_ROUNDS = 2  # likewise, where there is no last plan to start from
SECOND_START_GAP = 0.003  # a further initial schedule is improved if it promises to come this close to the incumbent
OPEN_GAP, QUICK_WORK_S = 0.01, 0.2  # so is every one, at this gap to the relaxation and within this work
REPAIR_COST, OTHER_REPAIR_COST = 0.5, 0.01  # of the water past a level's limit; of the whole cost, for other limits
DOUBTFUL_GAP = 0.08  # a re-plan that costs this much more than the look-ahead's relaxation goes on to the MILP
ACCEPTANCE = 0.003  # the search may move to a schedule this much more expensive than the best, to leave a local optimum
LEAST_GAIN = 0.01  # of the cost: for a search with no patience, a smaller gain is none
REWARDED_GAIN = 0.0002  # an operator that gains this share of the cost is charged a quarter of its work
# Each operator's share of the work, against 1 for the MILP.
SLP_SHARE, ROUNDING_SHARE = 0.02, 0.1
PERTURBATION_SHARE = 0.7
SLP_SHARE_IF_HUGE = 5  # where fitting the MILP takes most of the time limit
BEAM_SHARE, BEAM_SHARE_IF_COARSE = 0.8, 20
RESTART_CHANCE = 0.3  # of going back to the best schedule after a move that is not accepted
HOPELESS_PENALTY = 100  # times the cost: a schedule with a higher penalty is not worth the SLP's time

# Sequential linear programming
WIDEST_TRUST_S = 3600  # the linear model is poor for moves longer than an hour
QUICK_LEAST_TRUST_S = 300  # a re-plan stops at this trust region, as smaller moves gain almost nothing
MOVE_PENALTY = 0.03  # the longest move must gain this share of its cost, or it only adds model error
LEAST_BACK_OFF_M = 5e-4  # from a level limit; it grows where the linear model proves less exact
QUICK_BACK_OFF = 0.002  # of a tank's range, in a re-plan: it saves the steps that repair a millimetre
MOST_BACK_OFF_M = 0.03  # for a step that must reach feasibility whatever it costs
PENALTY_DISCOUNT = 0.3  # in accepting a step: most violations that remain can be repaired for less than their penalty
MOST_REPAIR_STEPS = 4  # after each step
FAILED_REPAIR = 0.6  # a repair that leaves this share of the penalty has failed
MOST_RESTORATION_STEPS = 6  # each must halve the penalty
MOST_SLP_STEPS = 40  # a bound only: the trust region usually shrinks to nothing first
GROW_TRUST_GAIN = 0.01  # the trust region grows by half after a step that gains this share of the cost
SHRINK_TRUST_GAIN, QUICK_SHRINK_TRUST_GAIN = 0.001, 0.003  # it shrinks to a third after one that gains less
LEAST_PROMISE = 0.001  # of the cost: a re-plan does not replay a step for which the linear model promises less
SPEED_TRUST = 0.15  # the largest change of relative speed in one step, at the widest trust region

# Surrogate models
DIFFERENCE_STEP = 0.02  # of a tank's range, for the slopes on level: well above EPANET's noise
REFIT_SLOPES = 0.15  # slopes are reused until a level has moved by this share of its range
LARGE_NETWORK = 2000  # nodes × tanks; above it, one set of slopes serves a whole step, to save solves
HUGE_NETWORK = 20_000  # nodes × scheduled links; above it, a switch has one effect throughout a step, to save solves

# Look-ahead
MOST_DAYS_AHEAD = 7  # after the horizon; no price forecast is of use for longer
NOTABLE_STORAGE = 0.1  # of the cost of filling all tanks: a smaller tank does not lengthen the look-ahead
NEXT_DAY_BLOCKS, LATER_DAY_BLOCKS = 8, 4  # steps in the first day after the horizon, and in each later one
LOOK_AHEAD_FIT_S = 3 * 3600  # the combinations' effects change slowly, so the steps within this time share them
ROUGH_FIT_S = 8 * 3600  # likewise, where two ways of running a day are only compared
LAST_DAY_REPEATS = 30  # the last day stands for the long run, so no earlier day gains by leaving it short
BELOW_USUAL_COST = 0.03  # of the missing water's cost, a day: just above what a lower head saves in a large tank
ABOVE_USUAL_COST = 0.1  # likewise, after the horizon: water that is bought for a distant, forecast price goes stale
SPILL_COST = 0.01  # of the water's cost: the LP turns water away only where a tank has no room
END_INSET = 0.08  # of the usable range: the look-ahead ignores start limits, so it can stay at a limit
END_VALUE_KINK = 0.05  # of the water's cost, each way: its value is known only near the look-ahead's own level
CLEARLY_CHEAPER = 0.1  # the saving for which a tank is kept above a control's trigger level
TRIP_CLEARANCE = 0.1  # of the tank's range, above that level
HIGH_DEMAND_COST = 2.5  # of the missing water's cost, an hour: above what a tariff saves, or a standby pump costs
ANSWER_HOURS = 0.75  # for high demand to show in a level, and for a new plan to answer it
SHARING_HOURS = 6.0  # the time over which tanks that are joined share a shortfall
ANSWER_HOURS_UNDER_CAPS = 3.0
MOST_HIGH_DEMAND_FLOOR = 0.6  # of the usable range
DOUBT_UNDER_CAPS = 3.0  # times high demand: one bad day in a month would set the peak for all of it
CAPPED_FLOOR_COST = 0.15  # of the missing water's cost, an hour
MOST_VALUE_UNDER_CAPS = 3.0  # times the water's cost: enough to fill a tank whenever a pump is free
MOST_FLOOR_UNDER_CAPS = 0.95  # likewise, where running out of water would set a new peak or break a cap
MOST_TRIP_SAVING = 5.0  # times the cost of the cheaper day: for where the other day cannot keep its limits
MERGE_EXCESS_COST = 2.0  # of the water's cost: to move what a merged run takes past a limit costs about this
