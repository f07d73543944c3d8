"""The paper's model on large networks, from sparse eliminations."""
