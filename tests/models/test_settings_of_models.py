import subprocess
import sys

import torchsan as ts


def test_every_model_is_made_without_torch():
    code = (
        "import sys, torchsan as ts\n"
        "for name in 'FiSAN FSAN CAM FCAM NDP HHDP HDP HMFM'.split(): getattr(ts, name)()\n"
        "sys.exit('torch' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_only_a_number_that_was_given_is_fixed():
    model = ts.FSAN(classes=3, kinds=2)
    assert (model.n_classes, model.n_kinds) == (3, 2)
    assert ts.CAM(classes=3).n_kinds is None and ts.HDP().n_classes is None
