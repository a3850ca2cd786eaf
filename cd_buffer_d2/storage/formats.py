"""Every stored format, with its version. A change of meaning raises that, and adds a step to `upgrades`."""

from . import upgrades
from .json_files import JsonFormat
from .tensor_files import TensorFormat

STATISTICS = TensorFormat("source statistics", 1)
ADAPTED_STATE = TensorFormat("adapted state", 3, [upgrades.adapted_state_1, upgrades.adapted_state_2])
RUN_STATE = TensorFormat("run state", 3, [upgrades.run_state_1, upgrades.run_state_2])
RESULTS = JsonFormat(1)

# Of `predict`.
DETECTIONS = JsonFormat(2, [upgrades.detections_1])
PREDICTION_PROGRESS = JsonFormat(3, [upgrades.prediction_progress_1, upgrades.prediction_progress_2])
EXPORTED = JsonFormat(1)

# Of `learn`.
LEARNT_STATE = TensorFormat("learnt state", 2)
LEARNING_OUTCOME = JsonFormat(2)
LEARNING_PROGRESS = JsonFormat(1)
TEACHER_DETECTIONS = TensorFormat("detections of a stretch", 1)
STUDENT = TensorFormat("student in training", 1)

# Of `benchmark`.
CELL_OUTCOME = JsonFormat(1)
