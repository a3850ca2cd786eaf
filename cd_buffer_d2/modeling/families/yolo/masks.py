"""The masks of Ultralytics' segmentation models, from their coarse maps of logits.

The library enlarges each map to the whole picture. A mask ends at its box, so here only that part is.
"""

import torch
from torch import Tensor

from ...image_sizes import Size


def masks_in_frame(logits: Tensor, boxes: Tensor, frame: Size, canvas: Size) -> Tensor:
    """(N, H, W) bool, for maps (N, h, w) that cover the letterbox `canvas`, and boxes in the frame."""
    gain = min(padded / own for padded, own in zip(canvas, frame, strict=True))
    rows, columns = (
        _blend(pixels, max(round(pixels * gain), 1), padded, cells).to(logits)
        for pixels, padded, cells in zip(frame, canvas, logits.shape[1:], strict=True)
    )
    masks = logits.new_zeros(len(logits), *frame, dtype=torch.bool)
    for mask, own, (down, across) in zip(masks, logits, _windows(boxes), strict=True):
        mask[down, across] = rows[down] @ own @ columns[across].T > 0
    return masks


def have_pixels(logits: Tensor, boxes: Tensor, canvas: Size) -> Tensor:
    """(N,), for boxes on the canvas. The library drops a detection whose mask is empty there."""
    rows, columns = (
        _blend(side, side, side, cells).to(logits)
        for side, cells in zip(canvas, logits.shape[1:], strict=True)
    )
    filled = [
        (rows[down] @ own @ columns[across].T > 0).any()
        for own, (down, across) in zip(logits, _windows(boxes), strict=True)
    ]
    return torch.stack(filled) if filled else logits.new_zeros(0, dtype=torch.bool)


def _blend(pixels: int, scaled: int, padded: int, cells: int) -> Tensor:
    """(pixels, cells): linear interpolation along one side, which is `scaled` and centred in `padded`."""
    on_canvas = (torch.arange(pixels) + 0.5) * scaled / pixels + (padded - scaled) // 2
    places = (on_canvas * cells / padded - 0.5).clamp(0, cells - 1)
    return (1 - (places[:, None] - torch.arange(cells)).abs()).clamp(min=0)


def _windows(boxes: Tensor) -> list[tuple[slice, slice]]:
    corners = boxes.nan_to_num().ceil().clamp(min=0).long().tolist()
    return [(slice(top, bottom), slice(left, right)) for left, top, right, bottom in corners]
