"""A YAML loader that keeps a description's labels as they are typed."""

from typing import Any

import yaml

from ..errors import UserError

_LABELLING_KEYS = ("title", "series", "methods", "conditions")


class LabelLoader(yaml.SafeLoader):
    """PyYAML would read `off` as False and `18:30` as 1110, and keep only the last of two equal labels."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, value in node.value:
            if str(key.value) in seen:
                raise UserError(f"line {key.start_mark.line + 1} repeats '{key.value}'. Rename or remove it.")
            seen.add(str(key.value))
            _keep_as_text(key)
            if key.value in _LABELLING_KEYS:
                for label in value.value if isinstance(value, yaml.SequenceNode) else [value]:
                    _keep_as_text(label)
        return super().construct_mapping(node, deep)


def _keep_as_text(node: yaml.Node) -> None:
    if isinstance(node, yaml.ScalarNode) and node.value not in ("", "<<"):
        node.tag = yaml.SafeLoader.DEFAULT_SCALAR_TAG
