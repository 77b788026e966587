_target_: torchsan.CAVI
effort: 1.0 # more buys the last nats of ELBO
moves: true # false: the papers' plain algorithm, the best of `starts` runs
starts: null
tolerance: 1.0e-8 # ELBO gained per row
max_iterations: 2000
precision: auto # float64: none of the search's shortcuts
block_rows: null
