"""The process: signals and streams are set up before anything slow is imported."""

import gc
import signal
import sys


def main() -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # Clean up as after Ctrl-C.
    try:
        from beamsim.base.threads import share_cores

        share_cores()
        from beamsim_cli.main import execute
        from beamsim_cli.terminal.streams import tolerate_any_encoding

        tolerate_any_encoding()
        status = execute(sys.argv[1:])
    except KeyboardInterrupt:
        sys.stderr.write("Error: Interrupted.\n")
        status = 1
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The work is done, and the rest is tidying.
    gc.freeze()  # Collecting torch's objects on the way out would take 0.3 s.
    sys.exit(status)


if __name__ == "__main__":
    main()
