"""One recipe a stage; the sub-packages hold their parts."""

__all__: list[str] = []
