import sys
import warnings
from types import SimpleNamespace

from qiskit_spam_pairs import progress_bar


def test_a_notebook_without_widgets_gets_a_bar_of_text_and_no_warning(monkeypatch, capsys):
    assert list(progress_bar.with_progress("ab", 2, True)) == ["a", "b"]
    shell = SimpleNamespace(config={"IPKernelApp": {}})
    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell))
    monkeypatch.setitem(sys.modules, "ipykernel", SimpleNamespace())
    monkeypatch.setitem(sys.modules, "ipywidgets", None)
    for name in ("tqdm.auto", "tqdm.autonotebook", "tqdm.notebook"):
        monkeypatch.delitem(sys.modules, name, raising=False)
    monkeypatch.setattr(progress_bar, "_DELAY_SECONDS", 0)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert list(progress_bar.with_progress("ab", 2, True)) == ["a", "b"]
    assert "Mitigating" in capsys.readouterr().err
