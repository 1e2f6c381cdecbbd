"""One subject's task runs: warped, modelled, and digested for the group level."""

__all__: list[str] = []
