"""A hook for MkDocs that turns equations into MathML, so that the site needs no script from elsewhere."""

import re

from latex2mathml.converter import convert

# Code is matched first, so that a dollar sign in it stays.
_CODE_OR_EQUATION = re.compile(r"```.*?```|`[^`\n]*`|\$\$\n(?P<displayed>.*?)\n\$\$|\$(?P<inline>[^$\n]+)\$", re.DOTALL)


def on_page_markdown(markdown: str, **_: object) -> str:
    """Convert what stands between dollar signs, which is also how plain Markdown viewers know an equation."""
    return _CODE_OR_EQUATION.sub(_converted, markdown)


def _converted(found: re.Match[str]) -> str:
    if found["displayed"]:
        return f"<div>{convert(found['displayed'], display='block')}</div>"
    return convert(found["inline"]) if found["inline"] else found[0]
