import re
from pathlib import Path

from setuptools import find_packages, setup

ROOT = Path(__file__).parent
VERSION = re.findall(r'__version__ = "(.+)"', (ROOT / "cd_buffer_d2/__init__.py").read_text())[0]

setup(
    name="cd_buffer_d2",
    version=VERSION,
    description="Test-time adaptation of Detectron2 detectors to bad weather (CD-Buffer)",
    long_description=(ROOT / "README.md").read_text(encoding="utf-8"),
    long_description_content_type="text/markdown",
    license="Apache-2.0",
    python_requires=">=3.10",
    packages=[*find_packages(include=["cd_buffer_d2*"]), "cd_buffer_d2.configs", *find_packages("tools")],
    package_dir={
        "cd_buffer_d2": "cd_buffer_d2",
        "cd_buffer_d2.configs": "configs",
        "cd_buffer_cli": "tools/cd_buffer_cli",
    },
    package_data={"cd_buffer_d2.configs": ["*.yaml", "*/*.yaml"], "cd_buffer_d2": ["py.typed", "*/*/*.css"]},
    # Detectron2 has no official PyPI release: bring your own, or run `cd-buffer install-detectron2`.
    install_requires=[
        "av>=17.1",
        "filelock",
        "fvcore",
        "huggingface_hub>=0.25",
        "Jinja2",
        "matplotlib",
        "noto-cjk-sans-otc==0.0.1",  # a font for labels in Chinese, Japanese and Korean
        "numpy",
        "onnx",
        "onnxruntime>=1.20",
        "opencv-python",
        "Pillow>=10",
        "pillow-heif",
        "pycocotools>=2.0.7",
        "PyYAML",
        "safetensors",
        "tabulate",
        "tensorboard",
        "timm",
        "torch>=2.6",
        "torchvision",
        "tqdm",
    ],
    extras_require={
        "transformers": ["transformers"],
        "ultralytics": ["ultralytics"],  # AGPL-3.0, and so never required
        "dev": [
            "hypothesis",
            "mypy",
            "polars",
            "pytest",
            "pytest-xdist",
            "ruff",
            "supervision",
            "trackers",
            "trackeval",
            "transformers",
            "types-PyYAML",
            "types-tabulate",
            "types-tqdm",
            "ultralytics",
        ],
    },
    entry_points={"console_scripts": ["cd-buffer = cd_buffer_cli:main"]},
)
