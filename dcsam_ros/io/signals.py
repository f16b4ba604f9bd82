"""The signals that ask a run to end."""

import signal


def stop_signals() -> list[signal.Signals]:
    """Ctrl-C, SIGTERM and, unless `nohup` has asked to ignore it, the loss of the terminal."""
    nohup = signal.getsignal(signal.SIGHUP) == signal.SIG_IGN
    return [signal.SIGINT, signal.SIGTERM, *([] if nohup else [signal.SIGHUP])]
