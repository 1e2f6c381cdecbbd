"""Finding, reading and writing files."""

__all__: list[str] = []
