"""The verbs that improve a network, over the solvers in `solvers`."""
