"""The search's constants, each with its reason. None can make an answer wrong, only slow or poor.

`inference.effort` multiplies the starts and the sweeps, divides the price of a sweep by its
square, and multiplies the rest by its square root.
"""

# Stages

# Few enough rows for a sweep to stay in cache, and enough to show an atom of 0.1% of them.
FIRST_STAGE_ROWS = 24_000
# All the earlier stages together then cost a seventh of the last.
GROWTH = 8
# Typical sweeps in a first stage, a later one, and the final CAVI run, for the progress estimate.
USUAL_SWEEPS, USUAL_POLISH = (550, 45), 15

# The budget

# A sweep's price, in nats for each value in the table, is this times its multiplications: a second
# of work must raise a value's log-density by about 0.005.
PRICE_OF_WORK = 1e-12
# The price stops rising where a hundred sweeps would cost that much, so large data still converges.
HIGHEST_PRICE = 5e-5
# The price where the atoms are tiles (see `are_tiles`). The populations then come from a second
# fit, and on labelled data the kinds were no better for a higher ELBO.
PRICE_OF_TILES = 1e-3
# A move among tiles must promise to pay for a trial of this many sweeps.
TRIAL_SWEEPS = 4
# The final CAVI run may do this much work per atom whatever it gains: a fraction of a second.
FREE_POLISH = 2e7

# Starts

# Two laps of halving leave one.
STARTS = 4
# The starts have L, L / 3, L and L / 20 atoms, since many atoms can fragment small data.
START_ATOM_DIVISORS = (1, 3, 1, 20)
# With fewer rows than statistics, a start has at most one atom for this many rows.
ROWS_A_WIDE_ATOM = 10
# Starts need only be ranked, so they get fewer cycles than a trial.
RACE_CYCLES = 4

# Trials

# Statistics rank proposals only roughly, so this many that look hopeless are tried all the same.
PATIENCE = 2
# A trial that has not won after this many cycles is improving too slowly.
TRIAL_CYCLES = 10
# Gains shrink about geometrically, so this many times the last one bounds what is still to come.
OPTIMISM = 4.0
# A gain must exceed both, or plain CAVI would have brought as much: in nats, and in nats a row.
NOISE, NOISE_PER_ROW = 0.02, 2e-6
# A round must gain this many times the noise to count as gainful.
REAL_GAIN = 10
# A group cluster or an atom that expects fewer members than this never refills, and is dropped.
EMPTY = 1e-3
# Extrapolation starts afresh after this many cycles, so that a checkpoint can be taken.
CYCLES_A_CHECKPOINT = 10

# Moves

# To make room, one of this many cheapest merges is taken at random, so that retries differ.
ROOM_CHOICES = 3
# A merge's exact gain takes a pass over ξ, so each atom is paired only with its nearest.
MERGE_NEIGHBOURS = 2
# On many rows, skip that pass if a sample shows every merge losing by this many standard errors.
MERGE_SAMPLE_ROWS, MERGE_SAMPLE_ERRORS = 100_000, 4
# Three cycles: enough for two halves to part if there is anything between them.
ATOM_SPLIT_ITERATIONS = 9
# A cut finds two overlapping populations about two times in three.
MOST_CUTS = 3
# Dividing a group cluster is cheap but easily stuck, so several seeds run a few steps side by side.
CLUSTER_SPLIT_SEEDS, CLUSTER_SPLIT_STEPS = 6, 8
# This many of its groups show how it divides.
DIVIDING_GROUPS = 20_000
# Real data leaves a few atoms unused at any moment, so this share of L counts as full.
NEAR_LIMIT = 0.75
# Atoms are tiles only if there are this many, with this many rows each and more statistics than a
# Gaussian of three features. A lower limit is a chosen number, and smaller problems cost little.
FEWEST_TILES, ROWS_A_TILE, FEW_STATISTICS = 20, 50, 10
# An exchange keeps this share of its splits, and comes back by at least this many merges at a time.
EXCHANGED_SHARE, FEWEST_MERGES = 0.5, 4
# For this many steps, this pseudo-count is added to every weight, so the halves find their rows.
EXCHANGE_STEPS, EXCHANGE_ROWS = 4, 2.0
# New atoms are sought among a twentieth of the rows, and at most this many, to bound k-means.
WORST_SHARE, WORST_ROWS = 20, 2000
# k-means clumps among the worst 1/64 of those rows, the worst 1/8, and all of them.
BIRTH_CLUMPS = (1, 3, 8)
# Among so many outliers, a few lie together by chance, and may gain up to about this many nats.
BIRTH_MARGIN = 4.0
# The most groups to propose moving one at a time. The others' gains are too small to try.
MOST_SINGLE_MOVES = 100
# How many perturbations to try, and the most rows that each adds to, then takes from, every count.
PERTURBATIONS, PERTURBING_ROWS = 3, 3.0
# CAVI steps with those rows added, and then with them taken away, which acts more slowly.
OPENING_STEPS, CLOSING_STEPS = 6, 9
