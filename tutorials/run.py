"""Execute the tutorials, and store their tables and pictures in them.

python tutorials/run.py [--check] [NOTEBOOK ...]
"""

import argparse
from pathlib import Path

import nbformat
from jupyter_client.manager import AsyncKernelManager
from nbclient import NotebookClient

FOLDER = Path(__file__).parent
# One kernel runs them all, so that UMAP is compiled once. Each starts without the names of the last.
START = """
%reset -f
%matplotlib inline
__import__("matplotlib").rcParams["figure.dpi"] = 75
__import__("scanpy").settings.verbosity = "warning"
"""


def main() -> None:
    """Fail if a cell does. Each notebook's last cell checks what its text says."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path, default=sorted(FOLDER.glob("*.ipynb")))
    parser.add_argument("--check", action="store_true", help="store nothing")
    args, kernel = parser.parse_args(), AsyncKernelManager()
    for path in args.notebooks:
        notebook = nbformat.read(path, 4)
        notebook.cells.insert(0, nbformat.v4.new_code_cell(START))
        client = NotebookClient(
            notebook, kernel, record_timing=False, resources={"metadata": {"path": FOLDER}}
        )
        client.execute(cleanup_kc=path == args.notebooks[-1])
        del notebook.cells[0]
        for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
            # Progress and other packages' notices say nothing of the result.
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
            cell.execution_count = None
        notebook.metadata.language_info = {"name": "python"}
        if not args.check:
            nbformat.write(notebook, path)
        print(path.name, flush=True)


if __name__ == "__main__":
    main()
