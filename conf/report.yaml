defaults:
  - common
  - _self_

run: ???
tests: # null: as in the run. For none, give tests.block=none or 'tests.adjust=[]'
  block: null
  adjust: null
output:
  row_map: false # true: add a t-SNE map of the rows to the report; needs the sklearn extra
  examples: false # true: quote typical rows and their words in the report
imports: [] # modules that define the fit's own kernel
run_dir: null # null: into the run's own folder

hydra:
  help:
    template: |
      torchsan report: write a run's report.html, one self-contained page.

        torchsan report run=runs/a

      $CONFIG
