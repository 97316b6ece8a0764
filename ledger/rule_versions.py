"""The versions of the rules. Each takes effect at an `Activation` entry, so that an old log replays to its old state.

To change a rule, add a version here and make it `NEWEST`. Put a new refusal behind `Context.refuses_from`, and any
other change behind `Context.rules`. If stored rows need converting, add that to `ledger.activation`.
"""

ORIGINAL = 1
BOUNDED = 2
"""Quotas, limits on the size of fields, text that is judged by one version of Unicode, and pruning."""
FORKS = 3
"""Volumes may have forks."""

NEWEST = FORKS
