"""Write files whole or not at all."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a path to write to, which then takes the place of `path`. A failure leaves what was there."""
    path = path.resolve()  # a link keeps pointing at it
    path.parent.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory(dir=path.parent, prefix=".sgw") as folder:
        yield Path(folder) / path.name
        (Path(folder) / path.name).replace(path)
