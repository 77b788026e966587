_target_: torchsan.kernels.Regression
unit: null # a column; rows of a group with the same value in it are clustered together
centre_groups: false
mean: null # the data's mean
mean_precision: null # 0.01
dof: null # 2
scale: null # 0.2 × the variance
covariates: [] # columns; name:level is 1 where the column has that level
coefficient_mean: 0.0
coefficient_variance: null # the feature's variance over the covariate's
