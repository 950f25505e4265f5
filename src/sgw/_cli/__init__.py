"""The command `sgw`. `main` imports the rest only when there is work to do, so that help is quick."""
