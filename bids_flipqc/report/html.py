"""The Jinja environment of the pages. It escapes all text."""

import base64
import hashlib
import os
import re
from functools import cache
from importlib.resources import files
from typing import Any
from urllib.parse import quote

import jinja2
from markupsafe import Markup, escape

from bids_flipqc._version import __version__
from bids_flipqc.bids import names
from bids_flipqc.bids.index import participant_of
from bids_flipqc.checks import registry
from bids_flipqc.checks.flip.result import describe_costs, describe_verdict
from bids_flipqc.text import file_name, pluralise

# The decisions of a review, by their effect. ``reviews.js`` has the same labels.
DECISION_LABELS = {
    "accept": "release as it is",
    "reject": "must be corrected",
    "undecided": "undecided",
}
# The scripts with which a page decides on flags.
_REVIEW_SCRIPTS = [
    *("page.js", "review_table.js", "review_storage.js", "review_model.js"),
    *("review_sharing.js", "reviews.js"),
]


def render(template: str, **variables: Any) -> str:
    """Render a template of ``report/templates``. It is also given ``checks``, in page order."""
    checks = sorted(registry.CHECKS, key=lambda check: check.page_position)
    return _environment().get_template(template).render(variables, checks=checks)


def compile_participant_templates() -> None:
    """Compile the participant page's templates now, so that forked workers need not."""
    sections = [check.image_template for check in registry.CHECKS if check.image_template]
    for name in ("base.html", "macros.html", "participant.html", "review_tools.html", *sections):
        _environment().get_template(name)


def entity_prefix(path: str) -> str:
    """Return a BIDS path up to its suffix, which is the part that an image's outputs share."""
    return path[: max(path.rfind("_"), path.rfind("/")) + 1]


@cache
def _environment() -> jinja2.Environment:
    loaders = [jinja2.PackageLoader(__package__), jinja2.PackageLoader("bids_flipqc", "checks")]
    environment = jinja2.Environment(
        loader=jinja2.ChoiceLoader(loaders),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        auto_reload=False,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    environment.filters |= {
        "number": _format_number,
        "link": _link_to_image,
        "with_code": _mark_up_code,
        "url_part": _quote_url_part,
        "file_name": file_name,
        "participant": lambda path: participant_of(f"{path}/"),
        "entity_prefix": entity_prefix,
    }
    environment.globals |= {
        "static": _read_static_files,
        "script_hash": _script_hash,
        "version": __version__,
        "group_page": names.GROUP_PAGE,
        "describe_costs": describe_costs,
        "describe_verdict": describe_verdict,
        "pluralise": pluralise,
        "decision_labels": DECISION_LABELS,
        "review_scripts": _REVIEW_SCRIPTS,
    }
    return environment


@cache
def _read_static_files(*file_names: str) -> Markup:
    """Return the content of files in ``static``, joined."""
    folder = files(__package__) / "static"
    return Markup("\n".join((folder / name).read_text(encoding="utf-8") for name in file_names))


@cache
def _script_hash(*file_names: str) -> str:
    """Return the hash by which the page's content security policy allows its one script."""
    digest = hashlib.sha256(_read_static_files(*file_names).encode()).digest()
    return "sha256-" + base64.b64encode(digest).decode()


def _format_number(value: float | None) -> str:
    if value is None:
        return "n/a"
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e9 else f"{value:.3g}"


def _mark_up_code(text: str) -> Markup:
    """Escape text, and set what is between backticks as code."""
    return Markup(re.sub(r"`([^`]+)`", r"<code>\1</code>", str(escape(text))))


def _quote_url_part(text: str) -> str:
    return quote(os.fsencode(text))


def _link_to_image(image: str, review_code: str | None = None) -> str:
    """Return the address of an image's section on its participant's page, or of a flag on it."""
    page = names.participant_page(participant_of(image) or "")
    anchor = f"{image}:{review_code}" if review_code else image
    return f"{_quote_url_part(page)}#{_quote_url_part(anchor)}"
