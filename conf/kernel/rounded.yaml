_target_: torchsan.kernels.Rounded
exposure: null # group_mean, or a column
mean: null # the data's mean
mean_precision: null # 1 over the data's variance
dof: null # 2
scale: null # 2 squared counts
covariates: [] # columns; name:level is 1 where the column has that level
coefficient_mean: 0.0
coefficient_variance: null # the feature's variance over the covariate's
