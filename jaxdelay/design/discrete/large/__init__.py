"""What `sketch.py` searches with."""
