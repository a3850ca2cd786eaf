"""What a camera's user waits for: each frame of a predictor, or the whole of a command."""

import os
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from itertools import islice

import numpy as np
import torch

from ...data import load_dataset, read_frame
from ...errors import UserError
from ...methods.restoration import clahe
from ...video.decoding import decode
from ...video.inputs import is_video_file
from ...video.opening import open_file
from .clock import Builders, Work

_PREDICT = "from cd_buffer_cli import main; main()"
# Left to itself, Ultralytics would take one thread fewer than there are cores.
_TRACK = "import ultralytics.utils.torch_utils as u, ultralytics.cfg as c; u.NUM_THREADS = {}; c.entrypoint()"


def frames_of(target: str, limit: int) -> list[np.ndarray]:
    """The first frames of a dataset or a video, decoded beforehand."""
    if not is_video_file(target):
        return [read_frame(record) for record in load_dataset(target).records[:limit]]
    with open_file(target) as video:
        frames = list(islice((each.image for each in decode(video, target) if each.image is not None), limit))
    if not frames:
        raise UserError(f"No frame of {target} could be read. Give another video.")
    return frames


def clahe_predictor(build_stock: Callable[[], Work]) -> Work:
    stock = build_stock()
    return lambda frame: stock(clahe(frame))


def whole_commands(model: str, device: str, folder: str) -> Builders:
    """Ultralytics' `yolo track` and our `predict`. Each takes a video, and writes one into `folder`."""
    theirs = _TRACK.format(torch.get_num_threads()), "track", "save=True", f"project={folder}"
    ours = _PREDICT, "predict", "--overwrite", f"--output={folder}/ours"
    return {
        "stock": lambda: partial(_run, "source", (*theirs, f"model={model}", f"device={device}")),
        "predict": lambda: partial(_run, "--input", (*ours, f"--model={model}", f"--device={device}")),
    }


def _run(flag: str, words: tuple[str, ...], video: str) -> None:
    environment = os.environ | {"OMP_NUM_THREADS": str(torch.get_num_threads()), "YOLO_AUTOINSTALL": "false"}
    environment.pop("GOMP_SPINCOUNT", None)  # which our own import has set
    command = [sys.executable, "-c", *words, f"{flag}={video}"]
    if subprocess.run(command, env=environment, stdout=subprocess.DEVNULL, check=False).returncode:
        raise UserError(f"`{words[1]}` failed. Mend what it reports, and try again.")
