run: train
imports: []
run_dir: export
