_target_: torchsan.kernels.FixedVariance
variance: 1.0 # in the data's units
mean: null # the data's mean
mean_precision: null # `variance` divided by the data's variance
