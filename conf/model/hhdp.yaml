_target_: torchsan.HHDP
max_group_clusters: null # 30, or more if the groups plainly need it
max_obs_clusters: null # 35, or more if the rows plainly need it
group_concentration: null
obs_concentration: null
group_concentration_prior: [1.0, 1.0] # Gamma shape and rate, where the concentration is null
obs_concentration_prior: [1.0, 1.0]
base_concentration: 1.0 # β₀, of the base on which the group clusters' weights are centred
