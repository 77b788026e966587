_target_: torchsan.CAM
max_group_clusters: null # 30, or more if the groups plainly need it
max_obs_clusters: null # 35, or more if the rows plainly need it
group_concentration: null
obs_concentration: null
group_concentration_prior: [1.0, 1.0] # Gamma shape and rate, where the concentration is null
obs_concentration_prior: [1.0, 1.0]
classes: null # exactly this many atoms, each a population: latent class analysis
kinds: null # exactly this many group clusters, each a kind
