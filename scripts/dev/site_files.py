"""A hook for MkDocs that lays the site out as the repository is, so that one link serves both.

The README is the first page, and the site has each file that can be reached from it by links.
"""

import posixpath
import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[2]
_CODE = re.compile(r"^```.*?^```|`[^`\n]*`", re.MULTILINE | re.DOTALL)
_LINK = re.compile(r"\]\((?!https?:)([^)#\s]+)")


def on_files(files: Files, config: Any) -> Files:
    found, waiting = set[str](), ["README.md"]
    while waiting:
        path = waiting.pop()
        if path in found or not (ROOT / path).is_file():
            continue
        found.add(path)
        if path.endswith(".md"):
            links = _LINK.findall(_CODE.sub("", (ROOT / path).read_text(encoding="utf-8")))
            waiting += [posixpath.normpath(posixpath.join(posixpath.dirname(path), each)) for each in links]
    theme = [each for each in files if each.src_dir != config.docs_dir]
    ours = [File(path, str(ROOT), config.site_dir, config.use_directory_urls) for path in sorted(found)]
    return Files([*ours, *theme])
