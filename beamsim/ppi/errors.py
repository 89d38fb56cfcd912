"""What the statistical core raises."""


class PPIError(ValueError):
    """Bad input. The message is one line that names the argument, the cause and the fix."""


class ConvergenceWarning(UserWarning):
    """A solver stopped before it reached its tolerance."""
