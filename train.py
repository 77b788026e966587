"""`python train.py key=value ...` is `torchsan train key=value ...`."""

import sys

from torchsan.cli.main import main

if __name__ == "__main__":
    main(["train", *sys.argv[1:]])
