"""Run the command line as `python -m epicontrol`."""

from epicontrol.cli import main

if __name__ == "__main__":
    main()
