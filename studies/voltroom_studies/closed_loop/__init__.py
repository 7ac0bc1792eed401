"""Playing a scenario under a controller, with no network between them."""
