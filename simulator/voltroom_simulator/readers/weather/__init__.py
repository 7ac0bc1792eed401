"""Reading a weather file: its columns, units, site and publisher's format."""
