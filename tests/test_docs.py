import runpy
from pathlib import Path


def test_the_options_in_the_docs_are_those_of_the_code():
    docs = Path(__file__).parent.parent / "docs"
    write = runpy.run_path(str(docs / "tables.py"))["options"]
    assert (docs / "options.md").read_text(encoding="utf-8") == write()
