"""The paper's model, from one dense decomposition."""
