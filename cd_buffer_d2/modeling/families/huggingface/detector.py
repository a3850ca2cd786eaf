"""Such as RT-DETR and DETR, from a folder or by their name on Hugging Face's hub."""

import inspect
import logging
import shutil
import tempfile
from pathlib import Path
from typing import Any

from detectron2.config import CfgNode
from safetensors import SafetensorError
from torch import Tensor, nn

from ....errors import UserError
from ....libraries import optional_library
from ...checkpoints.hub import is_hub_name
from ...detector import COUNTER, RECORD, plain_weights
from ...limits import Limits
from ..library import LibraryDetector, LibraryModel, in_8_bits
from ..module.detector import listed_names
from ..registry import MODEL_FAMILIES, NAMED_FAMILIES, first_line, load_model

logger = logging.getLogger(__name__)

_COARSEST_STRIDE = 32  # a model that stretches frames to a square needs a multiple of it


@MODEL_FAMILIES.register()
def transformers_folder(path: Path, cfg: CfgNode) -> nn.Module | None:
    if not (path / "config.json").is_file():
        return None
    return _loaded(path, cfg, "Save the detector and its image processor there with save_pretrained.")


@NAMED_FAMILIES.register()
def hub_name(name: str, cfg: CfgNode) -> nn.Module | None:
    """OWNER/NAME. What looks like a mistyped path is not sent to the hub."""
    if not is_hub_name(name) or Path(name).suffix[1:].isalpha():
        return None
    mend = "There is no such folder either. Check the name and the network, and that it is a detector."
    return _loaded(name, cfg, mend)


def _loaded(source: str | Path, cfg: CfgNode, mend: str) -> nn.Module:
    library = optional_library("transformers", source)
    options = {"local_files_only": isinstance(source, Path), "trust_remote_code": False}
    verbosity = library.logging.get_verbosity()
    library.logging.set_verbosity_error()  # its table of the loaded tensors is judged below
    try:
        processor = library.AutoImageProcessor.from_pretrained(source, **options)
        network, report = library.AutoModelForObjectDetection.from_pretrained(
            source, output_loading_info=True, **options
        )
    except (OSError, ValueError, RuntimeError) as error:
        raise UserError(f"Transformers cannot load {source} ({first_line(error)}). {mend}") from error
    finally:
        library.logging.set_verbosity(verbosity)
    if unused := sorted(key for key in report["unexpected_keys"] if not key.endswith(COUNTER)):
        logger.warning(
            "%s has %d tensors that its detector does not use, such as %s.", source, len(unused), unused[0]
        )
    if missing := sorted(report["missing_keys"]):  # the library would leave them random
        raise UserError(f"{source} lacks {len(missing)} of the model's tensors, such as {missing[0]}. {mend}")
    return ProcessedNetwork(network, processor, cfg.MODEL.ROI_HEADS.SCORE_THRESH_TEST)


class ProcessedNetwork(LibraryModel):
    def __init__(self, network: Any, processor: Any, threshold: float) -> None:
        super().__init__()
        self.network, self.processor, self.limits = network, processor, Limits(threshold)
        self.class_names = listed_names(network.config.id2label)
        self.sizing: dict[str, dict[str, int]] = {}
        self._takes_top_k = "top_k" in inspect.signature(processor.post_process_object_detection).parameters

    def resize_to(self, side: int) -> None:
        own = [name for name, value in dict(self.processor.size).items() if value]
        if "height" in own:
            side += -side % _COARSEST_STRIDE
        self.sizing = {"size": dict.fromkeys(own, side)}
        if getattr(self.processor, "pad_size", None):
            self.sizing["pad_size"] = dict.fromkeys(("height", "width"), side + -side % _COARSEST_STRIDE)

    def forward(self, images: list[Tensor]) -> list[dict[str, Tensor]]:
        frames = list(map(in_8_bits, images))  # the processor resizes in 8 bits
        batch = self.processor(frames, return_tensors="pt", input_data_format="channels_first", **self.sizing)
        outputs = self.network(**batch.to(device=images[0].device, dtype=self.network.dtype))
        sizes, limits = [tuple(image.shape[1:]) for image in images], self.limits
        softmax = outputs.logits.shape[-1] > self.network.config.num_labels  # its last class is "no object"
        outputs.logits = limits.masked(outputs.logits.float(), -1 if softmax else None)
        outputs.pred_boxes = outputs.pred_boxes.float()
        count = {"top_k": limits.max_count} if self._takes_top_k and limits.max_count else {}
        found = self.processor.post_process_object_detection(outputs, limits.min_score, sizes, **count)
        kept = (limits.passing(each["boxes"], each["scores"], each["labels"]) for each in found)
        return [{key: each[key][rows] for key in each} for each, rows in zip(found, kept, strict=True)]


class TransformersDetector(LibraryDetector):
    @classmethod
    def claims(cls, model: Any) -> bool:
        return isinstance(model, ProcessedNetwork)

    def export(self, cfg: CfgNode, folder: Path, record: dict[str, Any]) -> Path:
        fresh, path = load_model(cfg), folder / "model"
        fresh.network.load_state_dict(plain_weights(self.module.network))
        names = dict(enumerate(record["class_names"]))
        labels = {"id2label": names, "label2id": {name: label for label, name in names.items()}}
        fresh.network.config.update(labels | {RECORD: record})
        processor = type(fresh.processor).from_dict(fresh.processor.to_dict() | self.module.sizing)
        with tempfile.TemporaryDirectory(prefix=".partial-", dir=folder) as scratch:
            try:
                for part in (fresh.network, processor):
                    part.save_pretrained(Path(scratch, path.name))
            except SafetensorError as error:
                raise OSError(f"Cannot write {path}: {error}") from error
            shutil.rmtree(path, ignore_errors=True)
            return Path(scratch, path.name).rename(path)
