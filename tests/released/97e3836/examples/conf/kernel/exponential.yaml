_target_: examples.exponential.Exponential
shape: 1.0
