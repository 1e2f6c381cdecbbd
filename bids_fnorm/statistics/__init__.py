"""Models, tests and classifiers, on arrays."""

__all__: list[str] = []
