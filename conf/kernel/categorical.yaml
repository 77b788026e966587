_target_: torchsan.kernels.Categorical
concentration: 1.0 # the prior's pseudo-count for each level
