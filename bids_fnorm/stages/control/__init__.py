"""What the stages share: the plan, records of finished work, locks, settings and workers."""

__all__: list[str] = []
