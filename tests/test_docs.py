import runpy
from pathlib import Path


def test_the_tables_in_the_docs_are_those_of_the_code():
    script = runpy.run_path(str(Path(__file__).parent.parent / "docs" / "tables.py"))
    for path, write in script["PAGES"].items():
        assert path.read_text(encoding="utf-8") == write()
