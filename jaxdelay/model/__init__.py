"""What is asked about: the system, its agents, clock and measure, and what a design must achieve."""
