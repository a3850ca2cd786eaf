"""The parser: it gathers the commands' flags, and lets overrides stand anywhere among them."""

import re
from argparse import ArgumentParser, RawDescriptionHelpFormatter
from importlib.util import find_spec
from pathlib import Path
from textwrap import fill
from typing import Any, NoReturn

from .commands import COMMANDS, predict
from .flags import METHODS

# The flags of release 0.1.0. Their abbreviations keep their meaning, whatever flags are added.
_FIRST_CLAIM = {
    "demo": "--output",
    "predict": "--config-file --source --input --output --side-by-side --threshold --max-frames --state",
    "adapt": "--config-file --source --target --resume --num-gpus --num-machines --machine-rank --dist-url",
    "train": "--config-file --resume --eval-only --num-gpus --num-machines --machine-rank --dist-url",
    "stats": "--config-file --source --replace --num-gpus --num-machines --machine-rank --dist-url",
    "benchmark": "--output --report-only --jobs --set",
    "speed": "--config-file --source --target --method --steps --floor --no-memory",
    "check-data": "--output",
    "render": "--output --seed",
}


class _CommandParser(ArgumentParser):
    def __init__(self, first_claim: str = "", **settings: Any) -> None:
        super().__init__(formatter_class=RawDescriptionHelpFormatter, **settings)
        self._first_claim = ["--help", *first_claim.split()]

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> tuple[Any, list[str]]:
        self._negative_number_matcher = re.compile("-[^-]")  # so that -1e-3 is a value, not a flag
        parsed, rest = super().parse_known_args([self._spelled_out(word) for word in args], namespace)
        # argparse takes only the first run of overrides; those after a later flag are left over.
        if hasattr(parsed, "opts") and not any(word.startswith("--") for word in rest):
            parsed.opts, rest = [*parsed.opts, *rest], []
        if rest:
            self.error(f"unrecognized arguments: {' '.join(rest)}")
        return parsed, rest

    def error(self, message: str) -> NoReturn:
        super().error(re.sub(r"\w+://\S+", "URL", message))  # a camera's holds its password

    def _spelled_out(self, word: str) -> str:
        start, equals, value = word.partition("=")
        if not start.startswith("--") or start == "--" or start in self._option_string_actions:
            return word
        meant = [flag for flag in self._first_claim if flag.startswith(start)]
        return meant[0] + equals + value if len(meant) == 1 else word


def build_parser() -> ArgumentParser:
    parser = ArgumentParser(
        prog="cd-buffer",
        description="Adapt an object detector to bad weather while it runs, with no labels.",
        epilog=f"{_example('predict', predict.EXAMPLE)}\n\nmethods:\n{_indented(', '.join(METHODS))}",
        formatter_class=RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"cd-buffer {_version()}")
    commands = parser.add_subparsers(
        dest="command", required=True, metavar="COMMAND", parser_class=_CommandParser
    )
    for name, command in COMMANDS.items():
        command.add_flags(
            commands.add_parser(
                name,
                help=command.SUMMARY,
                description=f"{command.SUMMARY[0].upper()}{command.SUMMARY[1:]}.",
                epilog=_example(name, command.EXAMPLE),
                first_claim=_FIRST_CLAIM.get(name, ""),
            )
        )
    commands.add_parser(
        "install-detectron2", help="install Detectron2 (with no compiler) and ONNX Runtime, where missing"
    )
    return parser


def _example(name: str, arguments: str) -> str:
    return f"example:\n  cd-buffer {name} {arguments}"


def _indented(text: str) -> str:
    return fill(text, 78, initial_indent="  ", subsequent_indent="  ")


def _version() -> str:
    """Read from the package's source, since importing it takes seconds and needs Detectron2."""
    spec = find_spec("cd_buffer_d2")
    source = (
        Path(spec.origin) if spec and spec.origin else Path(__file__).parents[2] / "cd_buffer_d2/__init__.py"
    )
    return re.findall(r'__version__ = "(.+)"', source.read_text(encoding="utf-8"))[0]
