"""What the statistical core raises."""


class PPIError(ValueError):
    """Bad input. The message is one line that names the argument, the cause and the fix.

    It is a `ValueError`. The estimator and the losses raise it.
    """


class ConvergenceWarning(UserWarning):
    """A solver stopped before it reached its tolerance.

    The model is the solver's last point. A larger `ridge` or `max_iterations` helps.
    """
