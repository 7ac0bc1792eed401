"""Control laws: measurements in, setpoints out."""
