"""Turns a tape into a graph and back, and answers the numerical wing's questions from that graph."""
