"""`cd-buffer render`: write a dataset, with its weather, as PNG files and a COCO JSON."""

import sys
import tempfile
from argparse import Namespace
from dataclasses import replace
from pathlib import Path

from tqdm import tqdm

from cd_buffer_d2.data import Dataset, UnreadableImage, coco_ground_truth, load_dataset, read_frame
from cd_buffer_d2.data.images import write_image
from cd_buffer_d2.errors import UserError
from cd_buffer_d2.storage.files import require_empty, write_json


def run(args: Namespace) -> None:
    output = require_empty(args.output, "--output").resolve()
    dataset = load_dataset(args.dataset)
    output.parent.mkdir(parents=True, exist_ok=True)
    # The folder appears only when it is complete: a part of it would pass for an unlabelled dataset.
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=output.parent) as scratch:
        folder = Path(scratch, output.name)
        written = _write_images(dataset, folder, args.seed)
        ground_truth = coco_ground_truth(written)
        ground_truth["info"]["seed"] = args.seed
        write_json(folder / "annotations.json", ground_truth)
        folder.replace(output)
    print(f"Wrote {len(written.records)} of {len(dataset.records)} images. Use {output} as a dataset.")


def _write_images(dataset: Dataset, folder: Path, seed: int) -> Dataset:
    """The readable part of `dataset`, with file names relative to `folder`."""
    records = []
    for index, record in enumerate(tqdm(dataset.records, "Rendering", leave=False, disable=None)):
        name = f"images/{index:06d}_{Path(record['file_name']).stem}.png"  # stems alone may repeat
        try:
            write_image(folder / name, read_frame(record, seed))
            records.append({**record, "file_name": name})
        except UnreadableImage as error:
            tqdm.write(f"Left out: {error}", file=sys.stderr)
    if not records:
        raise UserError(f"No image of {dataset.name} can be read, so nothing was written.")
    return replace(dataset, records=records)
