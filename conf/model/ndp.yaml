_target_: torchsan.NDP
max_group_clusters: 30
max_obs_clusters: 15 # of each group cluster
group_concentration: null
obs_concentration: null
group_concentration_prior: [1.0, 1.0] # Gamma shape and rate, where the concentration is null
obs_concentration_prior: [1.0, 1.0]
