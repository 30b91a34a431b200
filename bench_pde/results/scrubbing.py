"""Removing the user's paths from text that may be published."""

import re
from pathlib import Path


def without_paths(text: str) -> str:
    """Return the text with each absolute path shortened to its last component."""
    text = text.encode(errors="replace").decode()
    # A folder's name may hold spaces. Its end can be found only if the folder is known, if the
    # path is in quotes, or if the path has Windows' separators.
    for folder in sorted({Path.home(), Path.cwd()}, key=lambda path: -len(path.parts)):
        if folder.name:
            known = r"[/\\]+".join(map(re.escape, re.split(r"[/\\]", str(folder))))
            text = re.sub(rf"(?<![\w.]){known}(?:[/\\]+|(?![\w-]|\.\w))", "/", text)
    text = re.sub(r"""(?<=['"])/(?:[^\n/'"]+/)+(?=[^\n/'"]*['"])""", "", text)
    text = re.sub(r"""(?:(?<!\w)[A-Za-z]:|(?<![\w\\])\\)\\+(?:[^\n\\/:'"]+\\+)*""", "", text)
    return re.sub(r"(?<![\w.)\]])(?:[A-Za-z]:)?(?:[/\\][^\s/\\'\"]+)*[/\\](?=[\w.])", "", text)


def scrubbed(value: object) -> object:
    """Return a copy of a JSON value, with the absolute paths in all its strings shortened."""
    if isinstance(value, dict):
        return {key: scrubbed(item) for key, item in value.items()}
    if isinstance(value, list):
        return [scrubbed(item) for item in value]
    return without_paths(value) if isinstance(value, str) else value
