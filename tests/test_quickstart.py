import os
import re
import subprocess
import sys

import pytest
from matplotlib.image import imread

from sgw import quickstart


def test_it_reports_and_draws_without_a_display(tmp_path):
    environment = {name: value for name, value in os.environ.items() if name not in ("DISPLAY", "MPLBACKEND")}
    command = [sys.executable, "-W", "error::UserWarning", "-m", "sgw.quickstart"]
    run = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    matched = int(re.search(r"Query: (\d+) of 392 cells matched", run.stdout)[1])
    right, given = map(int, re.search(r"Labels: (\d+) of the (\d+)", run.stdout).groups())
    assert 250 < matched == given < 320  # 297 cells have a counterpart
    assert right > 0.85 * given
    assert imread(tmp_path / "sgw_quickstart.png")[..., :3].std() > 0.05


def test_it_saves_where_it_is_told(tmp_path):
    quickstart._main([str(tmp_path / "picture.svg")])
    assert "<svg" in (tmp_path / "picture.svg").read_text()


@pytest.mark.parametrize("name", ["absent/picture.png", "picture.txt", "."])
def test_a_bad_path_is_refused_before_the_work(name, tmp_path, capsys):
    with pytest.raises(SystemExit):
        quickstart._main([str(tmp_path / name)])
    printed = capsys.readouterr()
    assert "`output`" in printed.err
    assert not printed.out
