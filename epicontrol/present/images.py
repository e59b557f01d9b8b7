"""Choose the image formats for figures, and write the image files."""

import re
from pathlib import Path

from epicontrol.errors import InputError

NO_FIGURES = "none"
Images = dict[str, dict[str, bytes]]
"""The bytes of image files, by figure name and then by file format."""


def list_image_formats(figure_format: str) -> tuple[str, ...]:
    """List the file formats to write: PNG and the one asked for, or nothing for "none". Refuse others."""
    if figure_format not in ("png", "svg", "pdf", NO_FIGURES):
        raise InputError(f"the figure format is {figure_format!r}; it must be png, svg, pdf or none.")
    return () if figure_format == NO_FIGURES else tuple(dict.fromkeys(["png", figure_format]))


def write_images(images: Images, folder: Path) -> None:
    """Write each image into the folder, in a file named after its figure."""
    for name, files in images.items():
        stem = re.sub(r"[^\w-]", "_", name)
        for file_format, content in files.items():
            (folder / f"{stem}.{file_format}").write_bytes(content)
