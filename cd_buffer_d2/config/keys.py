"""The config keys that are no single method's. docs/config.md lists all keys with their defaults."""

from detectron2.config import CfgNode as CN

_METHOD_KEYS: dict[str, CN] = {}


def method_keys(name: str) -> CN:
    """An empty TTA.<name>, for a shipped method to fill with its keys and their defaults."""
    return _METHOD_KEYS.setdefault(name, CN())


def add_cd_buffer_config(cfg: CN) -> None:
    """Add the plugin's keys to a Detectron2 config. No stock key changes."""
    _add_source_keys(cfg)
    cfg.TTA = CN()
    _add_run_keys(cfg.TTA)
    for name, keys in _METHOD_KEYS.items():  # importing the package has declared them all
        cfg.TTA[name] = keys.clone()


def _add_source_keys(cfg: CN) -> None:
    # What --model named. load_model_config sets it, together with the keys that follow from it.
    cfg.MODEL.SPEC = ""
    # The lazy .py config that describes the model. load_config sets it.
    cfg.MODEL.LAZY_CONFIG = ""
    # The model's classes in order. Empty: those of the source set.
    cfg.MODEL.CLASS_NAMES = ()
    # The only classes to detect, as names or indices. Empty: all.
    cfg.MODEL.KEPT_CLASSES = ()
    # The keys of config/limits.py that an override has set. Loading a config fills it.
    cfg.MODEL.GIVEN_LIMITS = ()
    # Scale each frame's longer side to this, in the model's own way. 0: the model's own size.
    cfg.INPUT.LONGER_SIDE = 0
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
    # A name in METHOD_REGISTRY. None: cd_buffer, but auto in the predictor.
    tta.METHOD = None
    # Python files or modules to import first, which register methods, models or their parts.
    tta.PLUGINS = ()
    # The settings that a method of your own declares.
    tta.OPTIONS = CN(new_allowed=True)
    # Use the method only while the detector's own outputs favour it. None: on for auto, off for the others.
    tta.GUARD = None
    # Follow objects wherever frames are consecutive. None: on for auto, off for the others.
    tta.TRACK = None
    # For how many seconds an object that is hidden keeps its id.
    tta.LOST_SECONDS = 1.2
    # Frames a second, for frames that come with no time, such as a folder's. None: about 7.
    tta.FRAME_RATE = None
    # How many later frames of a file the tracks may use. None: 8 for auto_thorough, else 0.
    tta.LOOK_AHEAD = None
    # The learning rate. This key and the next take the method's default when left at None.
    tta.LR = None
    # Stages to adapt, from 1 (res2) to 4 (res5). Empty: every stage of the backbone.
    tta.STAGES = None
    # Take each norm of timm's and Transformers' ResNets for a block, as in networks of unknown structure.
    tta.NORM_BLOCKS = False
    # Images per step, over all processes.
    tta.BATCH_SIZE = 16
    # The source statistics file. Empty: a file in the user's cache folder.
    tta.STATS = ""
    # Measure the source statistics on this many images, evenly spread. 0: all.
    tta.SOURCE_IMAGES = 0
    # Start from this adapted or learnt state.
    tta.STATE = ""
    # Score the model as it starts, and learn nothing.
    tta.FROZEN = False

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
    # Write CD-Buffer's discrepancies, scores, masks and gates to buffers.jsonl at every step.
    tta.RECORD_BUFFERS = False
    # Seconds between saves of the state that --resume continues from.
    tta.SAVE_PERIOD = 300.0

    # The arithmetic of the backbone and the RPN's head: "float32", "bfloat16" or (on CUDA) "float16".
    tta.PRECISION = "float32"
    # Faster arithmetic: 8 bits for Detectron2's ResNets in the CPU runtime, or else bfloat16 in hardware.
    tta.FAST = False
    # Run the network in the CPU runtime. None: for the families whose structure is known.
    tta.RUNTIME = None
    # Update on every n-th batch only.
    tta.UPDATE_EVERY = 1
    # Skip this many updates whenever the discrepancy is steady. 0: never.
    tta.PAUSE_BATCHES = 0
    # Steady means within this share of the discrepancy at the previous update.
    tta.PAUSE_TOLERANCE = 0.05
