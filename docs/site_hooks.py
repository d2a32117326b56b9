"""MkDocs hooks: the README and the notebooks become pages, and TeX becomes MathML.

The site then loads nothing from elsewhere, and the pages keep links that work in a checkout.
"""

import base64
import html
import json
import os
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files

_ROOT = Path(__file__).parents[1]


def on_files(files: Files, config: Any) -> Files:
    def add(path: str, content: str | bytes) -> None:
        files.append(File.generated(config, path, content=content))

    add("index.md", (_ROOT / "README.md").read_text(encoding="utf-8"))
    add("CHANGELOG.md", (_ROOT / "CHANGELOG.md").read_text(encoding="utf-8"))
    for path in sorted((_ROOT / "notebooks").glob("*.ipynb")):
        blocks = []
        for cell in json.loads(path.read_text(encoding="utf-8"))["cells"]:
            source = "".join(cell["source"])
            blocks.append(
                source if cell["cell_type"] == "markdown" else f"```python\n{source}\n```"
            )
            printed, pictures = "", []
            for output in cell.get("outputs", []):
                data = output.get("data", {})
                if "image/png" in data:
                    pictures.append(f"{path.stem}_{len(blocks)}_{len(pictures)}.png")
                    add(f"notebooks/{pictures[-1]}", base64.b64decode(data["image/png"]))
                else:
                    printed += "".join(output.get("text") or data.get("text/plain", ""))
            blocks += [f"```text\n{printed.rstrip()}\n```"] if printed else []
            blocks += [f"![The plot that the code above draws]({name})" for name in pictures]
        add(f"notebooks/{path.stem}.md", "\n\n".join(blocks))
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    own = Path(page.file.src_uri)
    folder = _ROOT / ("docs" if page.file.generated_by is None else own.parent)

    def relink(link: re.Match) -> str:
        text, target, anchor = link.groups()
        path = (folder / target).resolve().relative_to(_ROOT)
        if path.suffix == ".png" and path.parts[0] == "notebooks":
            return link[0]
        if path.suffix == ".ipynb":
            path = path.with_suffix(".md")
        elif path.parts[0] == "docs":
            path = path.relative_to("docs")
        elif path.name != "CHANGELOG.md":  # source files are not part of the site
            return f"`{path}`"
        return f"[{text}]({Path(os.path.relpath(path, own.parent)).as_posix()}{anchor})"

    parts = re.split(r"(?s)(```.*?```)", markdown)
    parts[::2] = [re.sub(r"\[([^][]*)\]\(([\w./-]+)(#[^)]*|)\)", relink, x) for x in parts[::2]]
    return "".join(parts)


def on_page_content(content: str, **_: Any) -> str:
    def rendered(formula: re.Match) -> str:
        return convert(
            html.unescape(formula[2]), display="block" if formula[1] == "div" else "inline"
        )

    return re.sub(r'(?s)<(span|div) class="arithmatex">\\[([](.*?)\\[])]</\1>', rendered, content)
