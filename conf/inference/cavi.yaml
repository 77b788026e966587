_target_: torchsan.CAVI
effort: 1.0 # more searches for longer, for a slightly higher ELBO
moves: true # false: the best of `starts` plain runs. For the papers' algorithm, fix the prior too
starts: null
tolerance: 1.0e-8 # stop when the ELBO gains less than this per row
max_iterations: 2000
precision: auto # searches in float32 where that is safe, and ends in float64
block_rows: null
backend: auto # fused: one compiled pass; torch: its separate operators
