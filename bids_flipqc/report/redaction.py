"""Remove from a text what identifies a site: serial numbers, station names and local paths."""

import re
from collections.abc import Iterable

from bids_flipqc.checks.record import Record

_PART = r"""[^\s"'`<>()\[\],;]*[^\s"'`<>()\[\],;.:]"""
# A path from the root, a drive, a home folder or the dataset's parent, but no web address. A folder
# may have spaces in its name, so the path goes on if one of the next words has a separator.
_LOCAL_PATH = re.compile(
    rf"""(?<![\w./\\…*])(?:file:/|[A-Za-z]:[/\\]|~\w*/|\\\\|\.\.[/\\]|/(?!/|\w+>))
    {_PART}(?:(?:[ ](?!sub-)[^\s/\\,;:.]+){{1,3}}[/\\]{_PART})*""",
    re.VERBOSE,
)
# Shorter words of a station's name, such as "MR" and "3T", are common and identify nothing.
_MIN_IDENTIFYING_LENGTH = 3


class Redactor:
    """Names each scanner by a number and its model, and shortens paths that are not the dataset's.

    `derivative_folders` are as `remembered_folders` gives them.
    """

    def __init__(self, records: Iterable[Record], derivative_folders: Iterable[str] = ()) -> None:
        models: dict[str, str] = {}
        for record in records:
            if record.scanner and not models.get(record.scanner):
                public = map(record.metadata.get, ("Manufacturer", "ManufacturersModelName"))
                models[record.scanner] = " ".join(filter(None, public))
        self._aliases = {
            scanner: f"no. {number} ({model})" if model else f"no. {number}"
            for number, (scanner, model) in enumerate(models.items(), 1)
        }
        # A label of one word may also be a common word, so it counts only after "scanner".
        longer = _any_of(label for label in models if " " in label)
        self._scanner = re.compile(rf"(?:(?<=scanner )(?:{_any_of(models)})|\b(?:{longer}))(?!\w)")
        private = set(" ".join(models).split()) - set(" ".join(models.values()).split())
        words = [word for word in private if len(word) >= _MIN_IDENTIFYING_LENGTH]
        self._private_word = re.compile(rf"(?<![^\W_])(?:{_any_of(words)})(?![^\W_])", re.I)
        serials = _any_of(word for word in words if re.search(r"\d{4}", word))
        self._serial = re.compile(rf"(?<![\w.-])(?:{serials})(?!\w)")
        outside = [folder for folder in derivative_folders if folder.startswith("../")]
        # The paths of their results, which some messages name, repeat them in this form.
        outside += [folder.replace("../", "outside/") for folder in outside]
        self._outside_folder = re.compile(f"(?:{_any_of(outside)})(?=/)")

    def message(self, text: str) -> str:
        """Redact a message of the program, or a path from the dataset."""
        text = self._scanner.sub(lambda match: self._aliases[match[0]], text)
        text = self._serial.sub("…", text)
        text = self._outside_folder.sub(lambda match: f"…/{match[0].rpartition('/')[2]}", text)
        return _LOCAL_PATH.sub(_last_part, text)

    def free_text(self, text: str) -> str:
        """Redact what a person wrote, who may name a scanner by its station or its serial alone."""
        return self._private_word.sub("…", self.message(text))


def _any_of(texts: Iterable[str]) -> str:
    """Return a pattern that prefers the longest text, and never matches if there is none."""
    return "|".join(map(re.escape, sorted(texts, key=len, reverse=True))) or "(?!)"


def _last_part(path: re.Match[str]) -> str:
    """Keep the name of a file. That of a folder may be a person's."""
    name = re.split(r"[/\\]", path[0])[-1]
    return f"…/{name}" if re.search(r"\.(nii|mg[hz]|json|tsv|bv[ae][lc]|dcm)\b", name) else "…"
