"""Fixed Q(U) curves for sites with no communications, after Ruangchan 2019."""
