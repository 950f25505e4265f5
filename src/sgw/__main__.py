"""`python -m sgw` is the command `sgw`."""

from sgw._cli.main import main

if __name__ == "__main__":
    main(prog_name="sgw")
