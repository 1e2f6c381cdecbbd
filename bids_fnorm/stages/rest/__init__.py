"""From rest to networks, the template and warps. Nothing here reads a task run or a group label."""

__all__: list[str] = []
