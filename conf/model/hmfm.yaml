_target_: torchsan.HMFM
max_obs_clusters: 35 # limits only the chains' starting state
components_mean: 5.0 # Λ₀
components_variance: 5.0 # V
concentration_guess: 0.5 # γ₀
