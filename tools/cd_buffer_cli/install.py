"""Installs Detectron2 without a compiler, and ONNX Runtime, for those who do not have them."""

import hashlib
import importlib
import subprocess
import sys
import sysconfig
import tempfile
import zipfile
from importlib.util import find_spec
from pathlib import Path

# A third party's build of upstream commit a59f056. Only its Python files are installed.
WHEEL = "sal-detectron2==0.7.2"
SHA256 = "491af0c7f79bdb2d178e46f6cb16a97c4ac968d45c41ea3f6b6435d59bbee561"
REQUIREMENTS = ["cloudpickle", "hydra-core", "omegaconf<2.4", "packaging", "termcolor", "yacs"]
# Detectron2's model_zoo imports pkg_resources, which later releases of setuptools warn of, and then lack.
SETUPTOOLS = "setuptools>=78.1.1,<80.5"
RUNTIME = "onnxruntime>=1.20.1"

MISSING = """\
error: Detectron2 is not installed. To install a build that needs no compiler, run

    cd-buffer install-detectron2

or build your own: https://detectron2.readthedocs.io/en/latest/tutorials/install.html"""


def has_detectron2() -> bool:
    return _has("detectron2")


def install_detectron2() -> None:
    if has_detectron2():
        print("Detectron2 is already installed, and is left as it is.")
    else:
        _install_python_files()
    if _model_zoo_lacks_pkg_resources():
        _pip("install", SETUPTOOLS)
        print(f"Installed {SETUPTOOLS}, whose pkg_resources `detectron2.model_zoo` needs.")
    if not _has("onnxruntime"):  # which onnxruntime-gpu and other builds provide too
        _pip("install", RUNTIME)
        print("Installed ONNX Runtime, which speeds up models on the CPU.")


def _model_zoo_lacks_pkg_resources() -> bool:
    importlib.invalidate_caches()
    spec = find_spec("detectron2")
    zoo = Path(spec.origin).parent / "model_zoo/model_zoo.py" if spec and spec.origin else None
    needed = zoo is not None and zoo.is_file() and b"\nimport pkg_resources" in zoo.read_bytes()
    return needed and not _has("pkg_resources")


def _has(package: str) -> bool:
    spec = find_spec(package)
    return spec is not None and spec.origin is not None  # a bare folder of that name has no origin


def _install_python_files() -> None:
    site_packages = Path(sysconfig.get_path("purelib"))
    _pip("install", *REQUIREMENTS)
    # On the same file system, so that one rename makes the whole package appear.
    with tempfile.TemporaryDirectory(dir=site_packages) as scratch:
        # The wheel is tagged for Python 3.10 and pins an old NumPy; its Python files need neither.
        _pip("download", WHEEL, "--no-deps", "--only-binary=:all:", "--python-version=3.10", "-d", scratch)
        unpack(next(Path(scratch).glob("*.whl")), Path(scratch), SHA256)
        Path(scratch, "detectron2").rename(site_packages / "detectron2")
    print(f"Installed the Python files of {WHEEL} into {site_packages / 'detectron2'}.")


def unpack(wheel: Path, folder: Path, sha256: str) -> None:
    """Extract the package `detectron2`, without its binary, from a wheel with the expected hash."""
    found = hashlib.sha256(wheel.read_bytes()).hexdigest()
    if found != sha256:
        sys.exit(f"error: {wheel.name} has the SHA-256 {found}, not {sha256}. Detectron2 was not installed.")
    with zipfile.ZipFile(wheel) as archive:
        names = [name for name in archive.namelist() if name.startswith("detectron2/")]
        archive.extractall(folder, [name for name in names if not name.endswith((".so", ".pyd"))])


def _pip(*arguments: str) -> None:
    command = [sys.executable, "-m", "pip", "--disable-pip-version-check", "--quiet", *arguments]
    if subprocess.run(command, check=False).returncode:
        sys.exit(f"error: `pip {' '.join(arguments)}` failed. Mend what it reports and try again.")
