"""`python -m dml_lightning`."""

from dml_lightning.app.cli import main

if __name__ == "__main__":
    main()
