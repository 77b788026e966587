defaults:
  - common
  - _self_

run: ???
forget: 0 # the share of the statistics so far that is dropped first, so that the fit can drift
tests: # the design of the tests against the new rows' sample sheet. By default the fit's
  block: null
  adjust: []
imports: [] # modules that define the fit's own kernel
seed: 0
device: auto
threads: null # null: as many as the work can use and other programs leave free
run_dir: null
resume: null # auto: start the run in run_dir, go on with it, or find it finished
checkpoint_seconds: 60
timeout_seconds: 3600
output:
  format: csv
  report: true
  row_map: false # true: add a t-SNE map of the rows to the report; needs the sklearn extra
  examples: false # true: quote typical rows and their words in the report and TensorBoard
  probabilities: false # true: write each row's probability of every population
  fcs: false # true: copy the FCS files into fcs/, with the populations as one more channel
data: # null: as in the fit; the delimiter is worked out afresh
  path: null
  group: null
  features: null
  vectors: null
  describe: null
  batch: null
  labels: null
  weights: null
  weight_type: null
  keep: null
  sample_sheet: null # not taken from the fit: give it again if you want it
  sample_column: null
  layout: null
  missing: null
  missing_codes: null
  keep_na: null
  keep_codes: null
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
  in_place: null
  holdout: null

hydra:
  help:
    template: |
      torchsan update: add new rows to a saved fit, without its earlier rows.

        torchsan update run=runs/week1 data.path=week2.csv run_dir=runs/week2

      Populations and kinds keep their numbers and names, and changes.csv says what is new. The
      columns, transforms and model are the fit's.

      $CONFIG
