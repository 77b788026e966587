_target_: torchsan.HHDP
max_group_clusters: 30
max_obs_clusters: 35
group_concentration: null
obs_concentration: null
group_concentration_prior: [1.0, 1.0] # Gamma shape and rate, where the concentration is null
obs_concentration_prior: [1.0, 1.0]
base_concentration: 1.0 # β₀, of the base on which the group clusters' weights are centred
