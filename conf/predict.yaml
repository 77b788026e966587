defaults:
  - common
  - _self_

run: ???
all_new: false # true: treat every group as unseen, even one whose name and rows match a fitted group
impute: false # true: accept rows with empty cells, and write the features with those filled in
imports: [] # modules that define the fit's own kernel
device: auto # a GPU only for millions of rows; or cpu, cuda, cuda:N
threads: null # null: as many as the work can use and other programs leave free
run_dir: null
output:
  format: csv
  corrected: false # true: write the features less their batch offsets
  probabilities: false # true: write each row's probability of every population
  fcs: false # true: copy the FCS files into fcs/, with the populations as one more channel
data: # null: as in the fit; the delimiter is worked out afresh
  path: null
  group: null
  features: null
  vectors: null
  batch: null
  weights: null
  weight_type: null
  keep: null
  sample_sheet: null # not taken from the fit: give it again if you want it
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
  in_place: null

hydra:
  help:
    template: |
      torchsan predict: label new rows and groups with a saved fit, and score them.

        torchsan predict run=runs/a data.path=new.csv run_dir=runs/a-new

      The columns and transforms are the fit's. A group that the fit has seen keeps its group
      cluster; a new one is placed by its rows. A low mean_log_density marks an unusual group.

      $CONFIG
