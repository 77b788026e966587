# torchsan keeps its own run folders and logs, so Hydra's are switched off.
hydra:
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: ${sweep_dir:${run_dir},${now:%Y-%m-%d_%H-%M-%S}}
    subdir: .
  job:
    chdir: false
  job_logging:
    root: null
  hydra_logging:
    root: null
