"""The verdict and the group analyses: each reads a cohort and writes maps and tables."""

__all__: list[str] = []
