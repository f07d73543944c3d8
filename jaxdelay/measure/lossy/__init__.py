"""Sampled updates that lose packets, exactly in mean square."""
