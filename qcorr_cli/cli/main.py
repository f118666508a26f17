"""The `qcorr` command's entry point. It takes hold of the process before it imports much."""

import sys

from qcorr_cli import interrupts
from qcorr_cli.cli import process
from qcorr_cli.errors import QcorrError


def main() -> None:
    """Run the command that `sys.argv` names, and exit."""
    process.take_over()
    try:
        from qcorr_cli.cli.commands import app

        app(prog_name="qcorr")
    except Exception as error:
        if interrupts.requested():  # a library may have turned the signal into its own error
            process.end_now()
        if not isinstance(error, QcorrError | OSError | MemoryError):
            raise
        from qcorr_cli.cli.messages import say

        say(f"error: {str(error) or 'out of memory. Use fewer --workers or --pairs.'}")
        sys.exit(getattr(error, "exit_code", 1))
    finally:
        process.wind_down()
