defaults:
  - common
  - _self_

run: ???
metaclusters: # how many kinds and populations: auto or a number; null: as in the run
  groups: null
  obs: null
names: null # a table like the run's names.csv, filled in. Equal names merge
split: [] # populations to divide in two, by number or name; the others stay as they are
tests: # null: as in the run. For none, give tests.block=none or 'tests.adjust=[]'
  block: null
  adjust: null
imports: [] # modules that define the fit's own kernel or program
run_dir: null
output: # null: as in the run
  format: null
  report: null
  row_map: null
  examples: false # true: quote typical rows and their words in the report and TensorBoard
  fcs: null # true: copy the FCS files into fcs/, with the populations as one more channel

hydra:
  help:
    template: |
      torchsan cut: write a new run folder with other populations or kinds, names, or tests.

        torchsan cut run=runs/a metaclusters.groups=9 run_dir=runs/a9
        torchsan cut run=runs/a names=my_names.csv split=3

      It needs neither the data nor another fit.

      $CONFIG
