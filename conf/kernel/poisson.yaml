_target_: torchsan.kernels.Poisson
exposure: null # group_mean, or a column
shape: null # 0.5
rate: null # `shape` divided by the data's mean
