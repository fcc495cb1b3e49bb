"""The values that both wings share, and the functions of them that solve nothing."""
