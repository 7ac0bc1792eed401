"""Fixed Q(U) and P(U) curves for sites with no communications."""
