"""Lets a report print as a short table, in a terminal and in a notebook."""

from __future__ import annotations

import html

# These classes keep MathJax from reading a $ in a name.
PLAIN_TEXT = 'class="tex2jax_ignore mathjax_ignore"'


class Readable:
    def title(self) -> str:
        raise NotImplementedError

    def rows(self) -> list[tuple[str, str]]:
        """Return the report as pairs of a heading and its text."""
        raise NotImplementedError

    def __repr__(self) -> str:
        rows = self.rows()
        width = 1 + max((len(heading) for heading, _ in rows), default=0)
        return "\n".join(
            [self.title(), *(f"  {heading:<{width}} {text}" for heading, text in rows)]
        )

    def _repr_html_(self) -> str:
        cell = '<{0} style="text-align: left">{1}</{0}>'.format
        rows = (cell("th", html.escape(a)) + cell("td", html.escape(b)) for a, b in self.rows())
        body = "".join(f"<tr>{row}</tr>" for row in rows)
        return f"<table {PLAIN_TEXT}><caption>{html.escape(self.title())}</caption>{body}</table>"


def under(heading: str, texts: list[str]) -> list[tuple[str, str]]:
    """Return rows for these texts, of which only the first has the heading."""
    return [("" if k else heading, text) for k, text in enumerate(texts)]
