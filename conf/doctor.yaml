defaults:
  - common
  - _self_

devices: null # null: all that torch sees; or a list, such as [cuda:1]
rows: 300000 # the size of the table used for timing
run_dir: null # it writes no files

hydra:
  help:
    template: |
      torchsan doctor: check this machine in about a minute.

      It lists the versions and devices, compares each device's answers with the CPU's, and times
      a sweep on each. Paste what it prints into a bug report.

      $CONFIG
