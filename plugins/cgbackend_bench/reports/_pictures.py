"""Restored images: kept as each run ends, and shown side by side."""

import io
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from cgbackend.helpers import write_atomically
from cgbackend_bench.harness._cases import image_of
from cgbackend_bench.harness._digest import digest
from cgbackend_bench.reports._markdown import document
from cgbackend_bench.reports._plots import plot_images
from cgbackend_bench.reports._results import Row


def _path(folder: Path, row: Row) -> Path:
    return folder / "restored" / f"{digest(*row.key)}.npy"


def keep_image(folder: Path, row: Row, image: np.ndarray) -> None:
    content, path = io.BytesIO(), _path(folder, row)
    np.save(content, image.astype(np.float32))
    path.parent.mkdir(exist_ok=True)
    write_atomically(path, content.getvalue())


def pictures_section(rows: Sequence[Row], names: Mapping[str, str], folder: Path) -> str:
    """Draw a picture for each image problem, and return the Markdown that shows them."""
    links = []
    for case in dict.fromkeys(row.case for row in rows if row.psnr is not None):
        _, name, side = case
        problem = image_of(name, side)
        images = [
            (f"{problem.noise:.0%} noise", problem.noisy),
            ("Median filter", problem.filtered),
        ]
        images += [
            (names[row.solver], np.load(_path(folder, row)))
            for row in rows
            if row.case == case and _path(folder, row).exists()
        ]
        panels = [(title, f"{problem.psnr(image):.2f} dB", image) for title, image in images]
        plot_images([("Original", "", problem.original), *panels], folder / f"{name}-{side}")
        links.append(f"![{name}, {side} by {side} pixels]({name}-{side}.png)")
    return document("## Restored images", *links) if links else ""
