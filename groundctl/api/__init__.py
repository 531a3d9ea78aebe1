"""The Python API. `groundctl.__all__` lists what of it is promised."""
