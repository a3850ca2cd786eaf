"""Every config key that the plugin adds. docs/config.md lists them with these defaults."""

from detectron2.config import CfgNode as CN

from .baselines import add_baseline_keys


def add_cd_buffer_config(cfg: CN) -> None:
    """Add the plugin's keys to a Detectron2 config. No stock key changes."""
    _add_source_keys(cfg)
    cfg.TTA = CN()
    _add_run_keys(cfg.TTA)
    _add_cd_buffer_keys(cfg.TTA)
    _add_plus_keys(cfg.TTA)
    add_baseline_keys(cfg.TTA)


def _add_source_keys(cfg: CN) -> None:
    # The model's classes in order. Empty: those of the source set.
    cfg.MODEL.CLASS_NAMES = ()
    # Pairs (dataset class or "*", model class or "ignore" or "drop"), for names that differ.
    cfg.DATASETS.CLASS_MAP = ()
    # The builder that build_cd_buffer_backbone wraps. Set from MODEL.BACKBONE.NAME when adapting.
    cfg.MODEL.BACKBONE.WRAPPED = "build_resnet_fpn_backbone"
    # First gamma of each block's last norm when training without weights. Small values train faster.
    cfg.MODEL.RESNETS.LAST_GAMMA = 1.0

    # build_swin_fpn_backbone; the defaults are Swin-T.
    cfg.MODEL.SWIN = CN()
    cfg.MODEL.SWIN.EMBED_DIM = 96
    cfg.MODEL.SWIN.DEPTHS = (2, 2, 6, 2)
    cfg.MODEL.SWIN.NUM_HEADS = (3, 6, 12, 24)
    cfg.MODEL.SWIN.WINDOW_SIZE = 7
    cfg.MODEL.SWIN.DROP_PATH_RATE = 0.2

    # "SGD", "ADAM" or "ADAMW".
    cfg.SOLVER.OPTIMIZER = "SGD"
    # Decode each training image once and keep it in memory.
    cfg.DATALOADER.KEEP_FRAMES = False
    # Train on small crops around objects instead of whole frames.
    cfg.INPUT.OBJECT_CROP = CN({"ENABLED": False})
    # Height and width of a crop.
    cfg.INPUT.OBJECT_CROP.SIZE = (128, 224)
    # Range of the zoom from the stored image to the crop.
    cfg.INPUT.OBJECT_CROP.SCALES = (0.38, 0.68)


def _add_run_keys(tta: CN) -> None:
    # A name in METHOD_REGISTRY. None: cd_buffer, but cd_buffer_plus in the predictor.
    tta.METHOD = None
    # Python files or modules to import first, which register methods of your own.
    tta.PLUGINS = ()
    # The settings that a method of your own declares.
    tta.OPTIONS = CN(new_allowed=True)
    # The learning rate. This key and the next take the method's default when left at None.
    tta.LR = None
    # Stages to adapt, from 1 (res2) to 4 (res5). Empty: every stage of the backbone.
    tta.STAGES = None
    # Images per step, over all processes.
    tta.BATCH_SIZE = 16
    # The source statistics file. Empty: a file in the user's cache folder.
    tta.STATS = ""
    # Measure the source statistics on this many images, evenly spread. 0: all.
    tta.SOURCE_IMAGES = 0

    # Carry the adapted state from one target to the next. False resets it for each.
    tta.CONTINUAL = True
    # Passes over the targets.
    tta.ROUNDS = 1
    # Score the prediction made "before" the update on its batch, or a second one made "after".
    tta.PREDICT = "before"
    # Order each stream by SEED instead of keeping the dataset's order.
    tta.SHUFFLE = False
    # Also run the unadapted model, for comparison.
    tta.COMPARE = True
    # A clear dataset that the frozen, adapted model is scored on afterwards, to show forgetting.
    tta.CLEAR_SET = ""
    # Points of the curve of AP50 against step.
    tta.CURVE_POINTS = 5
    # A point scores the frozen model on the whole stream, not the batches since the last point.
    tta.CURVE_FROZEN = False
    # Seconds between saves of the state that --resume continues from.
    tta.SAVE_PERIOD = 300.0

    # The backbone's arithmetic: "float32", "bfloat16" or (on CUDA) "float16".
    tta.PRECISION = "float32"
    # Update on every n-th batch only.
    tta.UPDATE_EVERY = 1
    # Skip this many updates whenever the discrepancy is steady. 0: never.
    tta.PAUSE_BATCHES = 0
    # Steady means within this share of the discrepancy at the previous update.
    tta.PAUSE_TOLERANCE = 0.05


def _add_cd_buffer_keys(tta: CN) -> None:
    node = tta.CD_BUFFER = CN()
    # The five columns of the paper's ablation.
    node.MASK_LOSS = True
    node.NORM_AFFINE = True
    node.SUBTRACTIVE = True
    node.ADDITIVE = True
    node.GRADIENT_SCALING = True
    # Add the RoI term (eq. 2) to the discrepancy.
    node.OBJECT_DISCREPANCY = True
    # "l1", "l2" or "cosine".
    node.METRIC = "l1"
    # Align the moments of each "location", or of each "channel".
    node.MOMENTS = "location"
    # Stages whose norm inputs are aligned. Empty: TTA.STAGES.
    node.ALIGNED_STAGES = ()
    # lambda_reg (eq. 14).
    node.MASK_WEIGHT = 0.05
    # rho_target (eq. 7).
    node.MASKED_SHARE = 0.05
    # lambda_S (eq. 8).
    node.MASK_TEMPERATURE = 0.05
    # r (eq. A.1). 0: no reactivation.
    node.REACTIVATION = 0.05
    # lambda_A (eq. 10).
    node.GATE_TEMPERATURE = 0.1
    # k (eq. 11).
    node.GATE_SCALE = 10.0
    # Norm() in eq. 11: "identity" or "minmax".
    node.GATE_NORM = "identity"
    # The first value of alpha (eq. 9).
    node.ALPHA = 0.01
    # ResNet adapters: "full" (eq. 9), or the cheaper "1x1" and "low_rank".
    node.ADAPTER = "full"
    # Channels over hidden width, in low-rank and MLP adapters.
    node.REDUCTION = 8


def _add_plus_keys(tta: CN) -> None:
    node = tta.PLUS = CN()
    # The four corrections. TTA.STAGES limits the last; the stem always takes part.
    node.TONE = True
    node.REGIONS = True
    node.SPECTRUM = True
    node.CHANNELS = True
    # Leave the model alone while the frames look like the source's.
    node.GATE = True
    # Standard errors of a difference from the source that are put down to chance. 0: correct in full.
    node.CAUTION = 1.0
    # The running statistics span about this many distinct frames.
    node.WINDOW = 128
