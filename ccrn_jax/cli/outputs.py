"""Where results go. All of it is checked before the work starts."""

import contextlib
import dataclasses
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from ccrn_jax import checks, files
from ccrn_jax.cli import flags
from ccrn_jax.formats import export
from ccrn_jax.formats.cases import Case
from ccrn_jax.report import tables

PLOT_SUFFIXES = (".png", ".pdf", ".svg")


@dataclasses.dataclass(frozen=True)
class Report:
    kind: str
    outputs: flags.Outputs
    plot: Path | None = None

    def check(self, states: int, **inputs: Path | None) -> None:
        """`states` counts those of all the policies. `inputs` are files that must survive."""
        wanted = (
            ("output", self.outputs.output, export.SUFFIXES),
            ("plot", self.plot, PLOT_SUFFIXES),
        )
        for name, path, suffixes in wanted:
            if path is None:
                continue
            if path.suffix.lower() not in suffixes:
                raise checks.BadValue(name, f"must end in one of {', '.join(suffixes)}; got {path}")
            files.check_writable(name, path)
            for other, kept in inputs.items():
                if kept is not None and kept.resolve() == path.resolve():
                    raise checks.BadValue(name, f"would overwrite {flags.flag(other)} {kept}")
        if self.outputs.output:
            export.check_size("output", self.outputs.output.suffix.lower(), self.kind, states)
        if self.outputs.json:
            export.check_size("json", ".json", self.kind, states)

    def deliver(self, cases: Sequence[Case], draw: Callable[[Any], Any] | None = None) -> None:
        """Saves, draws with the `plots` module, and prints. If one fails, the others still run."""
        with contextlib.ExitStack() as last_first:
            text = export.document if self.outputs.json else tables.results
            last_first.callback(lambda: print(text(self.kind, cases), flush=True))
            if self.plot and draw:
                last_first.callback(_draw, draw, self.plot)
            if self.outputs.output:
                export.write(self.outputs.output, self.kind, cases)


def _draw(draw: Callable[[Any], Any], path: Path) -> None:
    from ccrn_jax.report import plots  # slow to import

    plots.save(draw(plots), path)
