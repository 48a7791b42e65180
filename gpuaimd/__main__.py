"""The program's entry point."""

from gpuaimd.cli.signals import heeding_signals


def main() -> None:
    """Run the command line, and heed signals from before its first large import."""
    with heeding_signals(to_the_end=True):
        from gpuaimd.cli import app

        app.main()


if __name__ == "__main__":
    main()
