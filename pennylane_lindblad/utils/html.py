"""Reprs for notebooks."""

import html


def html_table(title: str, rows: dict[str, str]) -> str:
    """A two-column table for notebooks, with all text escaped."""
    body = "".join(
        f"<tr><th>{html.escape(key.replace('_', ' '))}</th><td>{html.escape(value)}</td></tr>"
        for key, value in rows.items()
    )
    return f'<table class="tex2jax_ignore mathjax_ignore"><caption>{title}</caption>{body}</table>'
