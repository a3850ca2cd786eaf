"""A folder from Transformers' `save_pretrained`, such as RT-DETR's or DETR's. Imported only for them."""

from pathlib import Path
from typing import Any

from detectron2.config import CfgNode
from torch import Tensor, nn

from ...errors import UserError
from .library import LibraryModel
from .limits import Limits
from .registry import MODEL_FAMILIES, optional_library


@MODEL_FAMILIES.register()
def transformers_folder(path: Path, cfg: CfgNode) -> nn.Module | None:
    if not (path / "config.json").is_file():
        return None
    library, local = (
        optional_library("transformers", path),
        {"local_files_only": True, "trust_remote_code": False},
    )
    mend = "Save the detector and its image processor there with save_pretrained."
    try:
        processor = library.AutoImageProcessor.from_pretrained(path, **local)
        network, report = library.AutoModelForObjectDetection.from_pretrained(
            path, output_loading_info=True, **local
        )
    except (OSError, ValueError, RuntimeError) as error:
        raise UserError(f"Transformers cannot load {path} ({str(error).splitlines()[0]}). {mend}") from error
    if missing := sorted(report["missing_keys"]):  # the library would leave them random
        raise UserError(f"{path} lacks {len(missing)} of the model's tensors, such as {missing[0]}. {mend}")
    return Pipeline(network, processor, cfg.MODEL.ROI_HEADS.SCORE_THRESH_TEST)


class Pipeline(LibraryModel):
    def __init__(self, network: Any, processor: Any, threshold: float) -> None:
        super().__init__()
        self.network, self.processor, self.limits = network, processor, Limits(threshold)
        self.class_names = [name for _, name in sorted(network.config.id2label.items())]

    def forward(self, images: list[Tensor]) -> list[dict[str, Tensor]]:
        frames = [image.mul(255).round_().byte() for image in images]  # the processor resizes in 8 bits
        batch = self.processor(frames, return_tensors="pt", input_data_format="channels_first")
        outputs = self.network(**batch.to(images[0].device))
        sizes = [tuple(image.shape[1:]) for image in images]
        softmax = outputs.logits.shape[-1] > len(self.class_names)  # whose last class is "no object"
        outputs.logits = self.limits.masked(outputs.logits, -1 if softmax else None)
        found = self.processor.post_process_object_detection(outputs, self.limits.min_score, sizes)
        kept = (self.limits.passing(each["boxes"], each["scores"], each["labels"]) for each in found)
        return [{key: each[key][rows] for key in each} for each, rows in zip(found, kept, strict=True)]
