_target_: torchsan.Pyro
effort: 1.0
program: null # module.Class, a subclass of torchsan.Program
steps: 500
learning_rate: 0.02
batch_groups: 32
group_rows: 32
precision: auto
block_rows: null
backend: auto # fused: one compiled pass; torch: its separate operators
