_target_: torchsan.FSAN
max_group_clusters: 30
max_obs_clusters: 35
group_concentration: 0.05
obs_concentration: 0.05
group_concentration_prior: [1.0, 1.0] # no effect: both concentrations are fixed
obs_concentration_prior: [1.0, 1.0] # no effect
classes: null # exactly this many atoms, each a population: latent class analysis
kinds: null # exactly this many group clusters, each a kind
