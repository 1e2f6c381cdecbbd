"""The two ways to fill a ``TaskModel``, the options and a Stats Model, and its checks against the runs."""

__all__: list[str] = []
