_target_: torchsan.kernels.Categorical
concentration: 1.0 # the rows that the prior gives to each level
