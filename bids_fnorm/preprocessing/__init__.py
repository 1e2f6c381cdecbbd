"""Preprocessing of raw runs, on arrays."""

__all__: list[str] = []
