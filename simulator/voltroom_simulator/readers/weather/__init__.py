"""Reading a weather file: its columns, units and publisher."""
