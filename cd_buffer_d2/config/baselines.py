"""Config keys of the competing methods. docs/baselines.md lists them with these defaults."""

from detectron2.config import CfgNode as CN


def add_baseline_keys(tta: CN) -> None:
    node = tta.NORM = CN()
    # How many images the source statistics count for against the batch's. 0: plain batch statistics.
    node.PRIOR = 0.0

    node = tta.DUA = CN()
    # Update k = 1, 2, ... has the momentum MOMENTUM * DECAY^k + FLOOR.
    node.MOMENTUM = 0.1
    node.DECAY = 0.94
    node.FLOOR = 0.005

    node = tta.BUFFER_TTA = CN()
    # The first value of each buffer's learnable scale.
    node.ALPHA = 1e-4
    # Also train gamma and beta of every BN layer in the trunk.
    node.NORM_AFFINE = True
    # Normalise with each batch's statistics instead of the source's.
    node.BATCH_STATISTICS = False

    node = tta.PRUNING_TTA = CN()
    # A channel is switched off while its |gamma| is below this.
    node.THRESHOLD = 0.05
    # Never prune, nor count, the channels that are below the threshold in the source model already.
    node.SPARE_WEAK = True
    # From this pruned share on, the sparsity loss stops and reactivation starts.
    node.PRUNED_SHARE = 0.05
    # The weight of the sparsity loss.
    node.SPARSITY_WEIGHT = 0.05
    # The chance per step that a pruned channel gets its source gamma back.
    node.REACTIVATION = 0.01
    # The weight of a batch in the running target means.
    node.MEAN_RATE = 0.5

    node = tta.PARALLEL = CN()
    # The rate of what only buffer_tta trains, as a multiple of TTA.LR.
    node.BUFFER_LR_FACTOR = 0.1

    node = tta.WHW = CN()
    # An adapter's input channels over its hidden width.
    node.REDUCTION = 32
    # Each image or RoI moves its running target mean by 1 / MEMORY of the way.
    node.MEMORY = 128
    # Add the class-wise object loss, which needs source labels.
    node.OBJECT_ALIGNMENT = True
    # The largest norm of the whole gradient.
    node.CLIP_NORM = 1.0
    # Skip updates while the image loss is low and steady.
    node.SKIP = False
    # When skipping, update on every n-th batch regardless,
    node.SKIP_PERIOD = 10
    # and when the image loss exceeds this multiple of its level within the source set,
    node.SKIP_SOURCE_RATIO = 2.2
    # or this multiple of its own running average.
    node.SKIP_RISE_RATIO = 1.05
