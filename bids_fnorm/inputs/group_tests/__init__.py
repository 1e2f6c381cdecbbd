"""The one type of group test, and the two ways to fill it: the options, and a Stats Model's Dataset nodes."""

__all__: list[str] = []
