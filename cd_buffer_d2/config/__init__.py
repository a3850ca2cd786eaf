"""Config keys, and loading a config file."""

from .keys import add_cd_buffer_config
from .loading import load_config

__all__ = ["add_cd_buffer_config", "load_config"]
