"""What the tests set up around the product: real servers, processes and outside data."""
