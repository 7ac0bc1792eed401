"""Errors, array types, checked input and the compiler's decorator."""
