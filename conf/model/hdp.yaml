_target_: torchsan.HDP
max_obs_clusters: null # 35, or more if the rows plainly need it
concentration: 1.0 # γ, of the global weights
concentration_rate: 0.1 # b₀: the groups' concentration is Gamma(γ, b₀)
