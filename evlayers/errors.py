"""The two errors that evlayers raises on purpose."""


class InputError(ValueError):
    """An argument, config or file is wrong. The message names it and says what to change."""


class SolveError(RuntimeError):
    """A day is infeasible, unbounded or did not converge. The message gives day and cause."""
