"""`python -m jaxspec` is the command."""

from jaxspec.cli.main import main

if __name__ == "__main__":
    main(prog_name="jaxspec")
