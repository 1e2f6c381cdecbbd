"""MkDocs hooks for the pages whose source lies outside docs/: the options, and CONTRIBUTING.md."""

import argparse
import re
from html import escape
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

from bids_fnorm.cli import apply, demo, parser

ROOT = Path(__file__).parents[2]
_OPTION = r"(?<![\w-])--[a-z][\w-]*"
_KEPT_LOWER = ("participant", "diffeo", "pybids")  # names, which a capital would misspell


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add CONTRIBUTING.md, whose links start from the repository's root."""
    text = (ROOT / "CONTRIBUTING.md").read_text(encoding="utf-8").replace("](docs/", "](")
    files.append(File.generated(config, "contributing.md", content=text))
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    """Put the option reference where a page asks for it."""
    if "<!-- options -->" not in markdown:
        return markdown
    commands = (_command(module.build_parser()) for module in (parser, apply, demo))
    return markdown.replace("<!-- options -->", "\n\n".join(commands))


def on_page_content(html: str, **_: object) -> str:
    """Mark the options in running text, which the style sheet keeps on one line."""
    return re.sub(rf"<code>(?={_OPTION}</code>)", '<code class="option">', html)


def _command(command: argparse.ArgumentParser) -> str:
    usage = " ".join(command.format_usage().split()[1:])
    parts = [f"## {command.prog}", command.description or "", f"```text\n{usage}\n```"]
    # argparse's own two groups, of positional arguments and of the rest, make one table.
    positional, others, *groups = command._action_groups
    parts.append(_table(positional._group_actions + others._group_actions))
    for group in groups:
        title = group.title or ""
        parts += [f"### {title[:1].upper()}{title[1:]}", _table(group._group_actions)]
    return "\n\n".join(parts)


def _table(actions: list[argparse.Action]) -> str:
    rows = [f"| {_form(a)} | {_meaning(a)} |" for a in actions if a.help != argparse.SUPPRESS]
    return "\n".join(["| Argument | Meaning |", "|---|---|", *rows])


def _form(action: argparse.Action) -> str:
    """The option's first long name, and the values that it takes."""
    if not action.option_strings:
        return f"`{action.metavar}`"
    value = action.metavar or "CHOICE"
    if isinstance(action.nargs, int):
        values = " ".join([str(value)] * action.nargs)
    else:
        values = {"*": f"[{value}...]", "+": f"{value}..."}.get(action.nargs or "", str(value))
    return f"`{_name(action)}`" + (f" `{values}`" if values else "")


def _name(action: argparse.Action) -> str:
    return next(flag for flag in action.option_strings if flag.startswith("--"))


def _meaning(action: argparse.Action) -> str:
    text = escape((action.help or "").replace("%%", "%"), quote=False)
    text = re.sub(_OPTION, r"`\g<0>`", re.sub(r"[|*_\[\]]", r"\\\g<0>", text))
    sentences = [text[:1].upper() + text[1:] if text.split()[0] not in _KEPT_LOWER else text]
    if action.choices:
        sentences.append("Choices: " + ", ".join(f"`{choice}`" for choice in action.choices))
    if others := [f"`{flag}`" for flag in action.option_strings if flag != _name(action)]:
        negative = isinstance(action, argparse.BooleanOptionalAction)
        sentences.append(f"{others[0]} turns it off" if negative else f"Also {', '.join(others)}")
    return ". ".join(sentences) + "."
