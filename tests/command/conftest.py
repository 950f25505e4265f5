import numpy as np
import pytest
from click.testing import CliRunner
from simulated import cells, save

from sgw._cli.main import main


@pytest.fixture
def sgw_command(tmp_path, monkeypatch):
    """Run the command in a folder with an atlas of types A to D, and a query of A, B, C and E."""
    monkeypatch.chdir(tmp_path)
    atlas = cells(dict.fromkeys("ABCD", 60), 1)
    atlas.obsm["X_umap"] = 5.0 * np.eye(4, 2)[atlas.obs["kind"].cat.codes] + atlas.X[:, -2:] / 10
    save(atlas, tmp_path / "atlas.h5ad")
    save(cells(dict.fromkeys("ABCE", 40), 2), tmp_path / "query.h5ad")
    return lambda line, *further: CliRunner().invoke(main, [*line.split(), *further], catch_exceptions=False)
