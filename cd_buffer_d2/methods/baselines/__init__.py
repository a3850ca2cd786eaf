"""The methods that CD-Buffer is compared with. docs/baselines.md describes them.

Importing their modules registers them.
"""

from . import actmad, buffer_tta, clahe, dua, mean_teacher, norm, parallel, pruning_tta, tent, whw  # noqa: F401
