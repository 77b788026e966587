forget: 0
tests:
  block: null
  adjust: []
seed: 0
device: auto
threads: null
run_dir: update_stopped
checkpoint_seconds: 60
timeout_seconds: 3600
output:
  format: csv
  report: false
  row_map: false
  probabilities: false
  fcs: false
data:
  path: /srv/study/week2.csv
  group: null
  features: null
  describe:
  - marker
  batch: null
  labels: null
  weights: null
  weight_type: null
  keep: null
  sample_sheet: /srv/study/sheet2.csv
  sample_column: null
  layout: null
  missing: null
  missing_codes: null
  keep_na: null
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
  _target_: torchsan.catalogue.nested.FiSAN
  max_obs_clusters: 8
  max_group_clusters: 4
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
  _target_: torchsan.kernels.settings.Gaussian
  mean: null
  mean_precision: null
  dof: null
  scale: null
  step: null
inference:
  _target_: torchsan.inference.settings.CAVI
  precision: auto
  block_rows: null
  backend: auto
  effort: 1.0
  moves: true
  starts: null
  tolerance: 1.0e-08
  max_iterations: 2000
resume: null
init_from: /srv/study/train
keep_numbers: true
