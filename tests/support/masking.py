"""Masking a whole output at once."""

from cbss_agent.placeholders.masking import Masker


def mask(data, values):
    masker = Masker(values)
    return masker.feed(data) + masker.finish()
