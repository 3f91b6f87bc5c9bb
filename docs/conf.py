import os
import re
import tempfile
from pathlib import Path

from qiskit_spam_pairs import __version__

project = "qiskit-spam-pairs"
release = __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
html_show_copyright = False
html_theme_options = {"page_width": "1100px"}


def draw_pictures(app, exception):
    """Run each page that has pictures, and put what it draws in place of the stored copies."""
    if exception is not None:
        return
    start = Path.cwd()
    for page in Path(app.srcdir).glob("*.md"):
        text = page.read_text(encoding="utf-8")
        if not (names := re.findall(r"\]\(pictures/(.+?)\)", text)):
            continue
        with tempfile.TemporaryDirectory() as folder:
            os.chdir(folder)
            try:
                exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), {})
                for name in names:
                    Path(app.outdir, "_images", name).write_bytes(Path(name).read_bytes())
            finally:
                os.chdir(start)


def offer_benchmark_pages(app, name, source):
    """They lie beside their scripts, outside this manual, so it offers them as files."""
    source[0] = source[0].replace("](../test/", "](path:../test/")


def setup(app):
    app.connect("source-read", offer_benchmark_pages)
    app.connect("build-finished", draw_pictures)
