_target_: torchsan.FiSAN
max_group_clusters: 30
max_obs_clusters: 35
group_concentration: null
obs_concentration: 0.05
group_concentration_prior: [1.0, 1.0] # Gamma shape and rate, where the concentration is null
obs_concentration_prior: [1.0, 1.0] # no effect: obs_concentration is fixed
classes: null # exactly this many atoms, each a population: latent class analysis
kinds: null # exactly this many group clusters, each a kind
