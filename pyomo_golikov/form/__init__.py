"""From a `Problem` to the scaled form of (1) and (10), and back."""
