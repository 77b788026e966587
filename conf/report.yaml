defaults:
  - common
  - _self_

run: ???
imports: [] # modules that define the fit's own kernel
run_dir: null # null: into the run's own folder

hydra:
  help:
    template: |
      torchsan report: write a run's report.html, one self-contained page.

        torchsan report run=runs/a

      $CONFIG
