import runpy
from pathlib import Path

import pandas as pd

DATA = Path(__file__).parents[2] / "data"


def test_the_samples_are_what_the_generators_make(tmp_path):
    runpy.run_path(str(DATA / "make_samples.py"))["write_samples"](tmp_path)
    names = sorted(path.name for path in tmp_path.iterdir())
    assert len(names) == 10
    assert names == sorted(path.name for path in DATA.glob("*.csv"))
    for name in names:
        pd.testing.assert_frame_equal(pd.read_csv(DATA / name), pd.read_csv(tmp_path / name), atol=2e-6)
