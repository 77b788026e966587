# Unless dof or scale is given, a second prior is learned, and each atom takes the better one.
_target_: torchsan.kernels.Gaussian
mean: null # the data's mean
mean_precision: null # 0.01
dof: null # the number of features + 5
scale: null # 0.1 × each feature's variance
step: null # each feature's rounding step; null: found from the data; 0: no rounding
