"""Each flag and config key, declared and checked once."""
