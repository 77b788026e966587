defaults:
  - common
  - _self_
  - data: table
  - kernel: auto
  - inference: gibbs

models: [fisan, cam, hdp, hmfm]
classes: [] # in place of `models`: latent class models with these numbers of classes
kinds: [1] # and with these numbers of kinds
max_group_clusters: 30
max_obs_clusters: 35
variational: true # true: CAVI for all but fcam, hdp and hmfm; false: `inference` for all
seed: 0
device: auto
threads: null # null: as many as the work can use and other programs leave free
run_dir: null
output:
  format: csv

hydra:
  help:
    template: |
      torchsan compare: fit several models to the same rows, and rank them by the log-density of
      rows held out (a fifth, unless data.holdout says otherwise).

        torchsan compare data.path=songs.csv data.group=artist 'models=[fisan,hdp,hmfm]'

      With `classes`, it fits latent class models instead, and adds their BIC and entropy.

        torchsan compare data.path=survey.csv data.group=region 'classes=[1,2,3,4]' 'kinds=[1,2]'

      $CONFIG
