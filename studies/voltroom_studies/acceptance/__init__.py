"""Judging a controller by scenarios: the standard suite, verdicts, scores and reports."""
