"""Writes the log of a solve, in our own form or in Ipopt's."""
