"""What every service needs of its process: ports, passwords, signals, logs and health."""
