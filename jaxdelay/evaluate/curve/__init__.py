"""ρ_ss against the delay."""
