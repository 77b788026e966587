defaults:
  - common
  - _self_
  - data: table

threads: null # null: as many as the work can use and other programs leave free
run_dir: null

hydra:
  help:
    template: |
      torchsan prepare: stream files into a memory-mapped store, sorted by group.

        torchsan prepare 'data.path=logs/*.parquet' data.group=device data.store=stores/logs
        torchsan train data.path=stores/logs

      `train` does this by itself for large files that it cannot fit where they lie. Without
      data.store the store goes under runs/stores, where `train` finds it when given the same
      data keys.

      $CONFIG
