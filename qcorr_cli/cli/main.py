"""Start the `qcorr` command, and turn its errors into a one-line message and an exit code.

This module imports little, so that Ctrl-C is handled before the slow imports begin.
"""

import sys

from qcorr_cli import interrupts
from qcorr_cli.cli import process_setup
from qcorr_cli.errors import QcorrError


def main() -> None:
    """Run the command that `sys.argv` names, and exit."""
    process_setup.set_up()
    try:
        from qcorr_cli.cli.command_table import app

        app(prog_name="qcorr")
    except Exception as error:
        if interrupts.requested():  # a library may have turned the signal into its own error
            process_setup.exit_now()
        if not isinstance(error, QcorrError | OSError | MemoryError):
            raise
        from qcorr_cli.cli.message_wrapping import print_message

        print_message(f"error: {str(error) or 'out of memory. Use fewer --workers or --pairs.'}")
        sys.exit(getattr(error, "exit_code", 1))
    finally:
        process_setup.prepare_exit()
