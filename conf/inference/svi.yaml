_target_: torchsan.SVI
effort: 1.0
batch_rows: 65536
forgetting: 0.6 # step t has size (t + delay) ** -forgetting
delay: 2.0
tolerance: 1.0e-4 # stop when ten steps gain less than this per row
max_steps: 5000
precision: auto
block_rows: null
backend: auto # fused: one compiled pass; torch: its separate operators
