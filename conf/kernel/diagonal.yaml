_target_: torchsan.kernels.Diagonal
mean: null # the data's mean
mean_precision: null # 0.01
dof: null # 2
scale: null # 0.2 × each feature's variance
step: null # each feature's rounding step; null: found from the data; 0: no rounding
