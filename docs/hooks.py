"""For MkDocs. In a table GitHub needs a bar in code written `\\|`, and MkDocs would print both."""

import re
from typing import Any


def on_page_content(html: str, **_: Any) -> str:
    return re.sub(r"<td.*?</td>", lambda cell: cell[0].replace(r"\|", "|"), html, flags=re.DOTALL)
