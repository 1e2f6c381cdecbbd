"""One recipe a stage, with the records, locks and workers that they share."""

__all__: list[str] = []
