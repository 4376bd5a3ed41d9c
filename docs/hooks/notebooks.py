"""Runs each notebook while MkDocs builds the site, and shows it as a page with its outputs.

A cell that raises fails the build. A cell with the tag `check` holds assertions: it runs, and is
not shown. `RUN_TUTORIALS=0` leaves the outputs out, for a quick look at the text.
"""

import functools
import os
from pathlib import Path

import nbformat
from mkdocs.structure.files import File
from nbclient import NotebookClient

# Generous, since a first run also compiles kernels.
CELL_SECONDS = 600


class NotebookFile(File):
    """A notebook, which MkDocs takes for a page so that it checks the links to and from it."""

    def is_documentation_page(self):
        return True

    @property
    def content_string(self):
        return as_markdown(Path(self.abs_src_path).read_text(encoding="utf-8"))


def on_files(files, config):
    for file in [file for file in files if file.src_uri.endswith(".ipynb")]:
        files.remove(file)
        files.append(
            NotebookFile(file.src_uri, file.src_dir, file.dest_dir, config.use_directory_urls)
        )
    return files


def on_startup(command, dirty):
    """Its presence makes `mkdocs serve` keep this module, and so the cache, between builds."""


@functools.cache
def as_markdown(source):
    notebook = nbformat.reads(source, as_version=4)
    if os.environ.get("RUN_TUTORIALS") != "0":
        NotebookClient(notebook, timeout=CELL_SECONDS, coalesce_streams=True).execute()
    parts = []
    for cell in notebook.cells:
        if cell.cell_type == "markdown":
            parts.append(cell.source)
        elif "check" not in cell.metadata.get("tags", ()):
            parts += [f"```python\n{cell.source}\n```", *map(shown, cell.outputs)]
    return "\n\n".join(parts)


def shown(output):
    """One output of a cell, in its richest form."""
    if output.get("name") == "stderr":  # Progress bars
        return ""
    data = output.get("data") or {"text/plain": output.text}
    if (
        "application/vnd.jupyter.widget-view+json" in data
    ):  # The same, where ipywidgets is installed
        return ""
    if "image/png" in data:
        source = "data:image/png;base64," + data["image/png"].strip()
        return f'<p><img alt="The plot that the code above draws" src="{source}"></p>'
    if "text/html" in data:
        return f'<div class="output">{data["text/html"]}</div>'
    return "```{.text .output}\n" + data["text/plain"].rstrip() + "\n```"
