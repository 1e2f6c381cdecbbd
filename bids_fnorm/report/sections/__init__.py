"""The parts of the reports, one module a topic."""

__all__: list[str] = []
