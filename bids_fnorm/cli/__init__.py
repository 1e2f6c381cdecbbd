"""The commands: parse, call a stage, turn errors into messages and exit codes."""

__all__: list[str] = []
