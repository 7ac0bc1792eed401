"""Everything that connects to the network, one kind to a module or folder."""
