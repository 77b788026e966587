_target_: torchsan.kernels.Diagonal
mean: null # the data's mean
mean_precision: null # 0.01
dof: null # 2
scale: null # 0.2 × each feature's variance
step: null # in which each feature was recorded: found in the data; 0 for none
