metaclusters:
  groups: auto
  obs: auto
tests:
  block: patient
  adjust: []
seed: 0
device: auto
threads: null
run_dir: train_stopped
resume: null
init_from: null
keep_numbers: false
forget: null
checkpoint_seconds: 60
timeout_seconds: 3600
output:
  format: csv
  report: false
  row_map: false
  corrected: false
  probabilities: false
  fcs: false
data:
  path: /srv/study/week1.csv
  group: g
  features:
  - x
  - y
  describe:
  - marker
  batch: day
  labels: null
  weights: null
  weight_type: auto
  covariates: []
  keep:
  - note
  sample_sheet: /srv/study/sheet1.csv
  sample_column: null
  extras: []
  layout: long
  missing: refuse
  missing_codes: []
  keep_na: null
  transform:
    y: log
  cofactor: null
  components: null
  min_group_size: null
  max_group_size: null
  encoding: null
  delimiter: null
  decimal: null
  sheet: null
  compensate: null
  matrix: null
  value_labels: null
  store: null
  holdout: null
model:
  _target_: torchsan.FiSAN
  max_group_clusters: 4
  max_obs_clusters: 8
  group_concentration: null
  obs_concentration: 0.05
  group_concentration_prior:
  - 1.0
  - 1.0
  obs_concentration_prior:
  - 1.0
  - 1.0
  classes: null
  kinds: null
kernel:
  _target_: torchsan.kernels.Gaussian
  mean: null
  mean_precision: null
  dof: null
  scale: null
  step: null
  auto: true
inference:
  _target_: torchsan.CAVI
  effort: 1.0
  moves: true
  starts: null
  tolerance: 1.0e-08
  max_iterations: 2000
  precision: auto
  block_rows: null
  backend: auto
