"""The shapes of terms, and the value and derivatives of each shape."""
