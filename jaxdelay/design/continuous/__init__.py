"""Drives projected gradient and the SDP."""
