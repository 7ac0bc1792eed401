"""What a controller may know: the model, states, setpoints, events and the table of points."""
