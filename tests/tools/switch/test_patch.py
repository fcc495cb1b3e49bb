"""A change that waits for a module's import."""

import importlib
import sys
from importlib.machinery import PathFinder
from types import SimpleNamespace

import pytest

from pyomo_golikov.tools.switch.patch import once_imported, replaced


@pytest.mark.parametrize("has_a_rival", [False, True])
def test_the_change_is_made_on_import_and_undone(has_a_rival, tmp_path, monkeypatch):
    """IDAES's tests put such a rival at the head of the finders, after the switch has started."""
    (tmp_path / "late_module.py").write_text("path = None")
    monkeypatch.syspath_prepend(tmp_path)
    find = vars(PathFinder)["find_spec"]
    with once_imported("late_module", lambda module: replaced(module, "path", "ours")):
        if has_a_rival:
            rival = SimpleNamespace(find_spec=lambda *args: PathFinder.find_spec(*args))
            monkeypatch.setattr(sys, "meta_path", [rival, *sys.meta_path])
        module = importlib.import_module("late_module")
        del sys.modules["late_module"]
        assert module.path == "ours"
    assert module.path is None and vars(PathFinder)["find_spec"] is find
