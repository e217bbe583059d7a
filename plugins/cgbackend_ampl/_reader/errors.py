"""The reader's exception, which the executable imports without loading the solver."""


class NlError(ValueError):
    """A .nl file is damaged, or holds a model of a kind that cannot be solved here."""
