_target_: torchsan.kernels.Mixed
# {feature: gaussian, diagonal, poisson or categorical}. Any other is categorical if it is text or
# has two values, and otherwise gaussian.
columns: null
# Each kernel's keys, as in its own file.
gaussian: {mean: null, mean_precision: null, dof: null, scale: null, step: null}
diagonal: {mean: null, mean_precision: null, dof: null, scale: null, step: null}
poisson: {exposure: null, shape: null, rate: null}
categorical: {concentration: 1.0}
