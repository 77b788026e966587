defaults:
  - common
  - _self_

design: nested
n_groups: null
group_size: null
n_features: null
n_group_clusters: 4
n_obs_clusters: 6
separation: 4.0
max_group_size: null
rare_cluster_share: null
rare_atom_share: null
skew: null # these four are for `realistic`; their defaults are 0.3, 7, 0.2 and 0.2
tail_dof: null
weight_scatter: null
group_shift: null
spike_share: null # these three add an instrument's faults to `realistic`
n_noise_features: null
wild_share: null
seed: 0
run_dir: null
output:
  format: csv

hydra:
  help:
    template: |
      torchsan simulate: write simulated grouped data, with its true labels, to a new run folder.

        torchsan simulate n_groups=2000 group_size=250 n_features=3 run_dir=runs/sim
        torchsan simulate design=san group_size=10

      Designs
        nested                           a general nested mixture
        realistic                        the same, skewed and heavy-tailed, with no two groups equal
        san                              the SAN paper's (n_features=1, or more)
        cam_1a, cam_1b, cam_2, cam_3     the CAM paper's scenarios; cam_3 is counts
        hdp_overlapping, hdp_separated   the HDP paper's
        hmfm_1, hmfm_2                   the HMFM paper's experiments

      Every key (null: the design's own value)

      $CONFIG
