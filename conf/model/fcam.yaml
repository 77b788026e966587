_target_: torchsan.FCAM
max_group_clusters: null # 30, or more if the groups plainly need it
max_obs_clusters: null # 35, or more if the rows plainly need it
group_concentration: null
obs_concentration: null
group_concentration_prior: [10.0, 10.0] # Gamma shape and rate, where the concentration is null
obs_concentration_prior: [10.0, 10.0]
components_prior: [1, 4.0, 3.0] # beta-negative-binomial, for K - 1 and L - 1
