"""Starts the `yformer` command, or says what it needs."""

import sys

from . import extra


def main() -> None:
    try:
        extra.require()
    except ImportError as error:
        sys.exit(f"yformer: {error}")
    from . import cli

    cli.main()


if __name__ == "__main__":
    main()
