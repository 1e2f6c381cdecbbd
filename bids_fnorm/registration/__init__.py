"""Warps, their fitting and resampling, on arrays."""

__all__: list[str] = []
