"""What the results that users store have in common. docs/results.md lists their keys."""

RESULT_VERSION = 1  # new keys leave it as it is
