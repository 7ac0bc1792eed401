"""The console: a live web page of the feeders on a broker."""
