defaults:
  - common
  - _self_

run: ???
metaclusters: # how many kinds and populations: auto or a number; null: as in the run
  groups: null
  obs: null
tests: # null: as in the run. For none, give tests.block=none or 'tests.adjust=[]'
  block: null
  adjust: null
imports: [] # modules that define the fit's own kernel or program
run_dir: null
output: # null: as in the run
  format: null
  report: null

hydra:
  help:
    template: |
      torchsan cut: write a new run folder with other numbers of populations or kinds, or other tests.

        torchsan cut run=runs/a metaclusters.groups=9 run_dir=runs/a9

      It needs neither the data nor another fit.

      $CONFIG
