"""MkDocs hooks for the manual. They turn its equations into MathML, and its notebook into a page."""

import html
import json
import re
from pathlib import Path

from math_core import LatexError, LatexToMathML
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File

EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)


def notebook_page(path: Path) -> str:
    cells = json.loads(path.read_text(encoding="utf-8"))["cells"]
    parts = []
    for cell in cells:
        source = "".join(cell["source"])
        parts.append(f"```python\n{source}\n```" if cell["cell_type"] == "code" else source)
    parts.insert(1, f"[Download the notebook]({path.name}) to run it in Jupyter.")
    return "\n\n".join(parts)


def on_files(files, config):
    page = notebook_page(Path(config.docs_dir) / "example.ipynb")
    files.append(File.generated(config, "example.md", content=page))
    return files


def on_page_markdown(markdown, page, config, files):
    """A git host shows the notebook itself. On the site, links to it lead to its page."""
    return markdown if page.file.src_uri == "example.md" else markdown.replace("](example.ipynb)", "](example.md)")


def on_page_content(content, page, config, files):
    """Browsers draw MathML themselves, so the site needs no script for it. A faulty equation fails the build."""
    converter = LatexToMathML()

    def as_mathml(match: re.Match[str]) -> str:
        tag, latex = match[1], html.unescape(match[2])
        try:
            mathml = converter.convert_with_local_state(latex, displaystyle=tag == "div")
        except LatexError as error:
            raise PluginError(f"{page.file.src_uri}: {error}") from None
        return f'<{tag} class="equation">{mathml}</{tag}>'

    return EQUATION.sub(as_mathml, content)
