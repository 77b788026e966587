_target_: torchsan.SVI
effort: 1.0
batch_rows: 65536
forgetting: 0.6 # step t has size (t + delay) ** -forgetting
delay: 2.0
step_size: null # a constant size, in place of that decay
epochs: null # the steps take at most this many times the data's rows
patience: null # with data.holdout: stop once so many checks of those rows show no gain
tolerance: 1.0e-4 # stop when ten steps gain less than this per row
max_steps: 5000
precision: auto
block_rows: null
backend: auto # fused: one compiled pass; torch: its separate operators
