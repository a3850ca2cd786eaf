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
    # Detectron2 has no official PyPI release, and a required ONNX Runtime would overwrite onnxruntime-gpu.
    # `cd-buffer install-detectron2` adds whichever of the two is missing.
    # `make test-oldest` installs whatever has a floor in this file at that floor.
    install_requires=[
        "av>=17.1",
        "filelock>=3.13",
        "fvcore>=0.1.5.post20221221",
        "huggingface_hub>=0.26",
        "Jinja2>=3.1",
        "matplotlib>=3.8.4",
        "noto-cjk-sans-otc==0.0.1",  # a font for labels in Chinese, Japanese and Korean
        "numpy>=1.26",
        "onnx>=1.17",
        "opencv-python>=4.10.0.84",
        "packaging>=24",
        "Pillow>=11.2.1",
        "pillow-heif>=0.22",
        "pycocotools>=2.0.8",
        "PyYAML>=6.0.1",
        "safetensors>=0.4.5",
        "tabulate>=0.9",
        "tensorboard>=2.18",
        "timm>=1.0.9",
        "torch>=2.6",
        "torchvision>=0.21",
        "tqdm>=4.66",
    ],
    extras_require={
        "onnxruntime": ["onnxruntime>=1.20.1"],
        "transformers": ["transformers>=4.49"],
        "ultralytics": ["ultralytics>=8.3.190"],  # AGPL-3.0, and so never required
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
            "transformers>=4.49",
            "types-PyYAML",
            "types-tabulate",
            "types-tqdm",
            "ultralytics>=8.3.190",
        ],
    },
    entry_points={"console_scripts": ["cd-buffer = cd_buffer_cli:main"]},
)
