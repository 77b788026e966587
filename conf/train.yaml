defaults:
  - common
  - _self_
  - data: table
  - model: fisan
  - kernel: auto
  - inference: auto

metaclusters: # how many kinds and populations: auto or a number; `torchsan cut` changes them later
  groups: auto
  obs: auto
tests: # the design of the tests against the sample sheet; `torchsan cut` changes it later
  block: null # a column such as the patient, within which groups are compared
  adjust: [] # columns to allow for, such as age
seed: 0
device: auto
threads: null # null: as many as the work can use and other programs leave free
run_dir: null
resume: null # an interrupted run's folder; or auto, to start the run in run_dir or go on with it
init_from: null # a finished run's folder, to start from its fit
keep_numbers: false # true: populations and kinds keep the numbers and names of init_from
forget: null # a share, as in `torchsan update`: add the rows to the statistics of init_from
checkpoint_seconds: 60
timeout_seconds: 3600 # how long a process waits for the others under torchrun
output:
  format: csv
  report: true
  row_map: false # true: add a t-SNE map of the rows to the report; needs the sklearn extra
  corrected: false # true: write the features less their batch offsets
  examples: false # true: quote typical rows and their words in the report and TensorBoard
  probabilities: false # true: write each row's probability of every population
  fcs: false # true: copy the FCS files into fcs/, with the populations as one more channel

hydra:
  help:
    template: |
      torchsan train: sort rows into populations, and groups into kinds by their whole distribution.

      Start here
        torchsan train                     fit a built-in simulation
        torchsan train data.path=songs.csv data.group=artist 'data.features=[duration,energy]'
        tensorboard --logdir runs          watch and compare runs

      Keys you will want first
        data.path       a table (CSV, Parquet, xlsx, FCS, h5ad, SPSS, Stata, SAS, R, JSON Lines),
                        or a folder or glob of them
        data.group      the column that says which group a row is in; or data.layout=files,
                        if each file is a group
        data.features   the columns to cluster on (default: the numeric ones)
        metaclusters.groups, metaclusters.obs
                        how many kinds of group and populations of rows (default: auto)
        data.batch      a column such as the day, whose effects are to be removed
        inference       cavi, or svi for mini-batches (default: svi above two million rows)
        resume          the folder of an interrupted run, to finish it; or auto, with run_dir
        run_dir         where the results go (default: a new folder under runs/)

      Choices, as in model=cam
      $APP_CONFIG_GROUPS
      Every key, with its value for this command line (null: worked out for you)

      $CONFIG
      Several runs at once: torchsan train --multirun model=fisan,cam seed=0,1
      Your own YAML files:  torchsan train --config-dir my_configs data=mine
