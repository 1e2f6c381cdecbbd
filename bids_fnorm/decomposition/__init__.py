"""PCA, ICA and the choice of networks, on arrays."""

__all__: list[str] = []
