"""Constants of leave-one-out cross-validation, its refits and the ranking of models."""

# Importance sampling

# LOO is refused with fewer draws. At 100 the limit on Pareto k, 1 - 1 / log10(draws), is already
# down to 0.5, and the tail that k is fitted to has 20 draws. A judgment.
FEWEST_LOO_DRAWS = 100

# A term is unreliable above this Pareto k, however many draws there are. It is ArviZ's limit too.
MOST_PARETO_K = 0.7

# A unit's term has its group's effect integrated out only up to this many units. A judgment between
# time and stability: in a larger group one unit barely moves the effect.
MOST_INTEGRATED_UNITS = 50

# Integrating out the effects that belong to one area or cluster

# The antithetic pairs of proposals in each draw. A judgment between Monte Carlo error and time.
PROPOSAL_PAIRS = 6

# The proposal's SD over that of the normal approximation. A judgment: a wider proposal steadies the
# weights in the tails, but the waste grows with the number of effects.
PROPOSAL_SD_FACTOR = 1.08

# One unit's Fisher information on its log SD. It is 2 for normal errors and less for longer tails,
# so this is a judgment. It only shapes the proposal, and the importance weights correct for it.
PROPOSAL_LOG_SD_INFORMATION = 1.6

# Newton steps to the proposal's centre: for a typical draw from 0, and then for each draw from
# there. Judgments between time and Monte Carlo error, which a poor centre raises.
TYPICAL_DRAW_NEWTON_STEPS = 12
EACH_DRAW_NEWTON_STEPS = 2

# Refits

# The default cap on the number of refits. A judgment between time and unreliable terms.
MAX_REFITS = 25

# Draws that miss a far tail underestimate k: in 1 fit of 14, the corn outlier's fell under 0.7, and
# its term was 0.6 too high. So where refits are quick, a term is refitted from the k above which
# its weights have no variance, if it also counts for more than one effective parameter.
BORDERLINE_PARETO_K = 0.5
INFLUENTIAL_PARAMETERS = 1.0

# Refits count as quick up to this many rows. A judgment: one then takes about a second at most.
QUICK_REFIT_ROWS = 1000

# A refit draws in rounds until its log density has this Monte Carlo error, for at most so many
# rounds. Judgments: the error is far below a difference that matters, and NUTS costs much more.
REFIT_STANDARD_ERROR = 0.02
MOST_REFIT_ROUNDS = {"exact": 8, "gibbs": 8, "nuts": 2}

# A refit is discarded beyond this R-hat or this share of divergences. Judgments: they are looser
# than a fit's limits, since one density needs less of the chains than a table of intervals does.
MOST_REFIT_RHAT = 1.05
MOST_REFIT_DIVERGENT_SHARE = 0.02

# Integrating an effect out

# The trapezoid rule's step, in SDs of the integrand's narrowest possible peak. The first is good to
# 1e-4 even for one error from Student's t with 2 degrees of freedom, which is far from a normal
# curve. The second is good to 2e-5 for two normals.
QUADRATURE_STEP = 1.0
MIXTURE_QUADRATURE_STEP = 1.3
# The least step, in the widest SD that the integrand can have, and the most nodes on each side.
# They keep a collapsed variance from stalling the walk.
FINEST_QUADRATURE_STEP = 1e-3
MOST_QUADRATURE_NODES = 100_000
# The walk ends this far below the highest log density seen, where a node adds about 1e-8.
NEGLIGIBLE_LOG_DENSITY = 18.0

# Ranking

# A difference in elpd under this is too small to matter, and its standard error is itself
# unreliable. It is the usual rule of thumb for LOO.
SMALL_ELPD_DIFFERENCE = 4.0

# A model is called worse beyond this many standard errors: the conventional two, for about 5%.
CLEAR_DIFFERENCE_ERRORS = 2

# A judgment: a count with a mean up to this says as little about its area or cluster as a yes or a
# no does, so leaving it out needs no integral over that effect.
LARGEST_UNINFLUENTIAL_MEAN_COUNT = 2.0
