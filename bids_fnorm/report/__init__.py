"""Figures and HTML, made from the written outputs alone."""

__all__: list[str] = []
