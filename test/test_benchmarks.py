"""Every benchmark runs at a tiny size, so that none rots. Its figures mean nothing at that size."""

from importlib import import_module
from pkgutil import iter_modules

import pytest

from . import benchmarks
from .benchmarks.common import is_lack, run_parts
from .support.hardware import read_converted
from .support.ibm_stand_in import HAS_EXECUTOR

SCRIPTS = [each.name for each in iter_modules(benchmarks.__path__) if each.name != "common"]


@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # a tiny sample can make a ratio 0 / 0
@pytest.mark.parametrize("name", SCRIPTS)
def test_benchmark_runs(name, capsys):
    if name == "twirling" and not HAS_EXECUTOR:
        pytest.skip("this runtime does not twirl locally")
    try:
        import_module(f"{benchmarks.__name__}.{name}").main(tiny=True)
    except (ModuleNotFoundError, SystemExit) as error:
        if not is_lack(error):
            raise
        pytest.skip(str(error))
    assert ": " in capsys.readouterr().out


@pytest.mark.parametrize(
    ("part", "is_excused"),
    [
        (lambda: read_converted("no_such_recording"), True),
        (lambda: import_module("no_such_peer.part"), True),
        (lambda: import_module("qiskit_spam_pairs.moved"), False),
    ],
    ids=["data", "peer", "moved module"],
)
def test_only_absent_data_or_an_absent_peer_excuses_a_part(part, is_excused):
    later = []
    with pytest.raises((ModuleNotFoundError, SystemExit)) as caught:
        run_parts(True, {part: {}, lambda size: later.append(size): {"size": 1}})
    assert (is_lack(caught.value), later) == (is_excused, [1] * is_excused)
