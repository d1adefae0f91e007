"""The rendering of messages from measured values."""

import pytest

from bids_flipqc.findings import explain


@pytest.mark.parametrize(
    ("template", "value", "limit", "text"),
    [
        ("{value:.2f} {limit:g}", 0.4321, 0.58, "0.43 0.58"),
        ("{value:.2f} {limit:g}", 0.5789, 0.58, "0.579 0.58"),
        ("{value:.2f} {limit:g}", 0.57998, 0.58, "0.57998 0.58"),
        ("{value:.2f} {limit:g}", 0.58, 0.58, "0.58 0.58"),
        ("{value:.2f} {limit:.2f}", 0.3312, 0.3338, "0.331 0.334"),
        ("{value:.1f} {limit:g}", 0.26, 0.27, "0.26 0.27"),
        ("{value:+.2f} {limit:g}", -0.398, 0.4, "-0.398 0.4"),
        ("{value:.0%} {limit:.0%}", 0.497, 0.5, "49.7% 50%"),
        ("{value:.2g} {limit:.2g}", 6.54, 6.5, "6.54 6.5"),
        ("{value:.1f} {limit:g}", float("nan"), 5, "nan 5"),
    ],
)
def test_numbers_get_the_digits_that_show_which_is_larger(template, value, limit, text):
    assert explain("code", template, value=value, limit=limit).text == text
    assert explain("code", "").extend(template, value=value, limit=limit).text == text
