"""Finding the images that belong to labels."""

import os
import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import product, starmap
from pathlib import Path
from urllib.parse import unquote

from ...errors import UserError
from ..folders import files_by_stem, walk_files
from ..images import IMAGE_SUFFIXES
from ..parsing import read_lines
from .splits import is_split_name, split_key

_NAMES_PROBED = 20
_IMAGE_FOLDERS = ("", "images", "img", "imgs", "data", "JPEGImages", "images/100k", "rgb_anon")

_Identity = tuple[int, int]  # a file's device and inode


def locate_images(label_file: Path, names: Sequence[str], folder: Path | None) -> list[Path]:
    """Paths for the file `names` in `label_file`: under `folder`, or else in a usual place near it."""
    names = [name.replace("\\", "/") for name in names]
    if not names:
        return []
    folders = [folder] if folder else list(filter(os.path.isdir, _neighbours(label_file)))
    finder = Finder()
    step = max(len(names) // _NAMES_PROBED, 1)
    for spellings in _spellings(names):
        # An absolute name would bypass the folder that was asked for.
        usable = (each for each in spellings if folder is None or not any(map(os.path.isabs, each)))
        trials = [
            (spelling, {candidate: finder.identities(candidate, spelling[::step]) for candidate in folders})
            for spelling in usable
            if len(set(spelling)) == len(set(names))
        ]
        if trials := [(spelling, held) for spelling, held in trials if any(held.values())]:
            spelling, held = max(trials, key=lambda trial: max(map(len, trial[1].values())))
            return finder.paths(_choose_folder(label_file, held), spelling)
    for candidate in folders:
        may_search = folder or candidate not in label_file.parents
        if may_search and (found := _nested(label_file, names, candidate)):
            return found
    searched = folder or "its folder or the neighbouring ones"
    raise UserError(
        f"Cannot find the images of {label_file}, such as '{names[0]}', in {searched}. "
        "Unpack them if they are in an archive, and name their folder with +images=DIR."
    )


def _spellings(names: Sequence[str]) -> Iterator[list[Sequence[str]]]:
    """Exporters often write paths of their own machine. These are the ways to shorten them, best first."""
    yield [names]
    yield [[name.rpartition("/")[2] for name in names]]
    paths = [name.split("/") for name in names]
    depth = min(map(len, paths))
    # The images may lie at several depths below one root, or at one depth below several roots.
    starts = [*range(1, depth), *range(1 - depth, -1)]
    yield [["/".join(parts[start:]) for parts in paths] for start in starts]


def _nested(label_file: Path, names: Sequence[str], folder: Path) -> list[Path]:
    """Images that were sorted into subfolders, such as cities, which the labels do not mention."""
    own_splits = {split_key(word) for word in _words(label_file) if is_split_name(word)}
    by_name = defaultdict(list)
    for path in walk_files(folder, IMAGE_SUFFIXES):
        splits = {split_key(part) for part in path.relative_to(folder).parts[:-1] if is_split_name(part)}
        if not own_splits or splits <= own_splits:  # each split may number its images from 0
            by_name[path.name].append(path)
    bare_names = [name.rpartition("/")[2] for name in names]
    found = {name: by_name[name] for name in bare_names if name in by_name}
    if 2 * len(found) <= len(set(names)) or len(set(bare_names)) < len(set(names)):
        return []
    for first, *others in found.values():
        if others:
            raise UserError(
                f"Both {first} and {others[0]} have a name in {label_file}. "
                "Name the right folder with +images=DIR."
            )
    return [found[name][0] if name in found else folder / name for name in bare_names]


def _choose_folder(label_file: Path, held: Mapping[Path, frozenset[_Identity]]) -> Path:
    """The folder that is surely meant, given the probed images that each one holds."""
    most = max(map(len, held.values()))
    # A few missing images must not hand the choice to a rival, nor a stray namesake make one.
    rivals = [folder for folder, files in held.items() if 2 * len(files) > most]
    beside = [folder for folder in rivals if folder == label_file.parent]
    rivals = beside or [folder for folder in rivals if folder.name == label_file.stem] or rivals
    for other in rivals:
        if held[other] != held[rivals[0]]:  # links and absolute names lead to the same files
            raise UserError(
                f"Both {rivals[0]} and {other} hold images with the names in {label_file}. "
                "Name the right folder with +images=DIR."
            )
    return rivals[0]


class Finder:
    """Finds files by another spelling, as after a copy between systems, or by a name without its ending."""

    def __init__(self) -> None:
        self._listings: dict[Path, dict[str, list[str]]] = {}

    def paths(self, folder: Path, names: Sequence[str]) -> list[Path]:
        return self.respell([folder / name for name in names])

    def respell(self, exact: Sequence[Path]) -> list[Path]:
        """A path that has no file keeps its spelling, to be reported as a missing image."""
        taken = set(exact)  # a missing a.jpg must not borrow an A.jpg that has labels of its own
        found = [path if os.path.isfile(path) else self._respelled(path) for path in exact]
        return [path if match in taken else match for path, match in zip(exact, found, strict=True)]

    def identities(self, folder: Path, names: Sequence[str]) -> frozenset[_Identity]:
        states = (path.stat() for path in self.paths(folder, names) if os.path.isfile(path))
        return frozenset((state.st_dev, state.st_ino) for state in states)

    def _respelled(self, path: Path) -> Path:
        found = Path()
        for part in path.parts:
            matches = [part] if os.path.exists(found / part) else self._listing(found).get(_folded(part))
            if not matches:
                return path
            if len(matches) > 1:
                raise UserError(f"{found} has {' and '.join(matches)}, but no {part}. Rename the right one.")
            found /= matches[0]
        return found

    def _listing(self, folder: Path) -> dict[str, list[str]]:
        if folder not in self._listings:
            listing = self._listings.setdefault(folder, {})
            with suppress(OSError):  # a neighbour may be private, or no folder
                for name in sorted(os.listdir(folder)):
                    for spelling in {_folded(name), _folded(_without_ending(name))}:
                        listing.setdefault(spelling, []).append(name)
        return self._listings[folder]


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", unquote(name)).strip().casefold()


def _without_ending(name: str) -> str:
    stem, ending = os.path.splitext(name)
    return stem if ending.lower() in IMAGE_SUFFIXES else name


def _neighbours(label_file: Path) -> Iterator[Path]:
    """Nearest first. Words of the file's name, as val2017 in instances_val2017, may name a subfolder."""
    subfolders = dict.fromkeys(["", label_file.stem, *reversed(_words(label_file)), label_file.parent.name])
    return starmap(Path, product(label_file.parents[:3], _IMAGE_FOLDERS, subfolders))


def _words(label_file: Path) -> list[str]:
    return re.split(r"[_\-. ]", label_file.stem)


def images_by_stem(folder: Path, nested: bool = True) -> dict[str, Path]:
    return files_by_stem(folder, IMAGE_SUFFIXES, nested)


def match_names(wanted: Iterable[str], present: Iterable[str]) -> dict[str, str]:
    """The name among `present` for each of `wanted` that has one: the same, or another spelling of it.

    Spellings differ in letter case, Unicode form, URL escapes, outer spaces or an image's ending (a.jpg.txt).
    """
    wanted, present = set(wanted), set(present)
    rest: defaultdict[str, tuple[list[str], list[str]]] = defaultdict(lambda: ([], []))
    for side, names in enumerate((wanted - present, present - wanted)):
        for name in sorted(names):
            rest[_folded(_without_ending(name))][side].append(name)
    matches = {name: name for name in wanted & present}
    for seekers, candidates in rest.values():
        if seekers and candidates:
            if len(seekers) + len(candidates) > 2:
                raise UserError(
                    f"Cannot tell how {' and '.join(seekers)} pair with {' and '.join(candidates)}. "
                    "Spell each label file exactly like its image."
                )
            matches[seekers[0]] = candidates[0]
    return matches


def images_of(label_stems: Iterable[str], images: Mapping[str, Path]) -> dict[str, Path]:
    """The image of each label file that has one."""
    return {stem: images[match] for stem, match in match_names(label_stems, images).items()}


def read_split_list(path: Path, label_files: Mapping[str, Path]) -> list[str]:
    """The stems that a split lists, in its order. Lines may carry a folder and an image extension."""
    spellings = {_folded(_without_ending(stem)): stem for stem in label_files}

    def stem_of(line: str) -> str | None:
        parts = _without_ending(line.strip('"').replace("\\", "/")).split("/")
        for tail in ("/".join(parts[start:]) for start in range(len(parts))):
            if stem := tail if tail in label_files else spellings.get(_folded(tail)):
                return stem
        return None

    stems: dict[str, None] = {}
    for where, line in read_lines(path, is_data=lambda line: stem_of(line) is not None):
        if (stem := stem_of(line)) is None:
            raise UserError(f"{where}: '{line}' has no label file. Add one, or remove the line.")
        if stem in stems:
            raise UserError(f"{where}: '{stem}' is listed twice. Remove one line.")
        stems[stem] = None
    return list(stems)


def unlabelled_images(images: Iterable[Path], labelled: Collection[Path]) -> list[str]:
    return [f"{path} has no label file and is left out." for path in images if path not in labelled]


def missing_images(images: Iterable[Path]) -> list[str]:
    """For labels that state a size, and so open no image. Worded as the error of reading one."""
    return [f"Cannot read {path}: No such file or directory." for path in images if not os.path.exists(path)]
