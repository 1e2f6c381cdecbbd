"""The one viewer of the group's page: its maps packed small, and what lies beneath them."""

__all__: list[str] = []
