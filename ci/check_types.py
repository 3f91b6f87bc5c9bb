"""Run mypy as a user would: on the README's examples, the tutorial, and some wrong uses."""

import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
# Qiskit has annotations but does not declare them. An editor reads them all the same, and so
# does this check for the result types. A DataBin has none for its fields.
SETTINGS = """
[mypy]
ignore_missing_imports = True
follow_imports = silent
check_untyped_defs = True
warn_unused_ignores = True
[mypy-qiskit,qiskit.primitives.*,qiskit.result.*]
follow_untyped_imports = True
[mypy-qiskit.primitives.containers.data_bin]
follow_imports = skip
"""


def main() -> int:
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(shutil.copy(ROOT / "test" / "typed_uses.py", folder))]
        for page in (ROOT / "README.md", ROOT / "docs" / "tutorial.md"):
            examples = re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)
            files.append(Path(folder, f"{page.stem}.py"))
            files[-1].write_text("\n".join(examples), "utf-8")
        (settings := Path(folder, "mypy.ini")).write_text(SETTINGS)
        command = [sys.executable, "-m", "mypy", "--config-file", settings, *files]
        return subprocess.run([*command, "--cache-dir", ".mypy_cache/users"], cwd=ROOT).returncode


if __name__ == "__main__":
    sys.exit(main())
