_target_: torchsan.Gibbs
sampler: auto # blocked or slice; for hmfm, conditional or marginal
chains: 4
burn_in: 500
draws: 1000 # for each chain, after thinning
thin: 1
kept_draws: 400 # draws saved in full, over all chains, for partitions, densities and prediction
start: variational # or dispersed
effort: 0.5 # of the variational start
apart: null # how many chains start at other local optima; null: half of them
split_merge_every: 4 # iterations; null: never
precision: auto
block_rows: null
backend: auto # fused: one compiled pass; torch: its separate operators
