"""Remove from a text what identifies a site: serial numbers, station names and local paths."""

import re
from collections.abc import Iterable

from bids_flipqc.checks.record import Record

_PART = r"""[^\s"'`<>()\[\],;]*[^\s"'`<>()\[\],;.:]"""
_WORD = r"[^\s/\\,;:.]"
# A word of a name has a capital and then none, unlike "T1w" and "BOLD".
_NAME = r"[A-ZÀ-Þ][a-zß-ÿ'-]+(?![\w/\\])"
_FUNCTION_WORD = r"(?:and|or|but|with|in|on|at|of|to|for|from|the|is|was|has|see|than|vs)[ ]"
_ROOT = rf"""(?:
    file:/ | (?!https?:)[a-z][a-z0-9]+:// | //(?=\w) | \\\\  # An address, but not of the web.
    | [\w.-]+@[\w.-]+:(?=[/~]) | [A-Za-z]:[/\\] | ~\w*/ | \.\.[/\\]
    # A slash before a lone word, as in "L /R", starts no path.
    | /(?=[^\s/>]+/ | {_WORD}{{2,}}(?:[ ](?!{_FUNCTION_WORD}){_WORD}+){{1,3}}/)
)"""
# A folder may have spaces in its name. So unless a path has reached a file's extension, it goes on
# to a separator among the next words, and ends with any words that look like a person's name.
_NO_FILE = r"(?<!\.\w\w)(?<!\.\w{3})(?<!\.\w{4})"
_NEXT_FOLDER = rf"""(?:
    (?:[ ](?!sub-|{_FUNCTION_WORD}|T[12]w?/|[LRn]/){_WORD}+){{1,3}}/ | (?:[ ]{_WORD}+){{1,3}}\\
)"""
_LOCAL_PATH = re.compile(
    rf"""(?<![\w./\\…*])(?<!http:)(?<!https:){_ROOT}{_PART}
    (?:{_NO_FILE}{_NEXT_FOLDER}{_PART})* (?:{_NO_FILE}(?:[ ]{_NAME}){{1,2}})?""",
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
        numbers = [number for word in words for number in re.findall(r"\d{4,}", word)]
        self._private_number = re.compile(rf"(?<!\d)(?:{_any_of(numbers)})(?!\d)")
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
        return self._private_number.sub("…", self._private_word.sub("…", self.message(text)))


def _any_of(texts: Iterable[str]) -> str:
    """Return a pattern that prefers the longest text, and never matches if there is none."""
    return "|".join(map(re.escape, sorted(texts, key=len, reverse=True))) or "(?!)"


def _last_part(path: re.Match[str]) -> str:
    """Keep the name of a file. That of a folder may be a person's."""
    name = re.split(r"[/\\]", path[0])[-1]
    return f"…/{name}" if re.search(r"\.(nii|mg[hz]|json|tsv|bv[ae][lc]|dcm)\b", name) else "…"
