defaults:
  - common
  - _self_

run: ???
imports: [] # modules that define the fit's own kernel or program
run_dir: null

hydra:
  help:
    template: |
      torchsan export: write a small copy of a fit that holds none of your rows.

        torchsan export run=runs/a run_dir=model
        torchsan predict run=model data.path=new.csv

      The copy predicts as the fit does, and can be updated. It keeps the groups' labels.

      $CONFIG
