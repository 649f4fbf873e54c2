"""Where results go. All of it is checked before the work starts."""

import contextlib
import dataclasses
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from ccrn_jax import checks, files
from ccrn_jax.cli import flags, stopping
from ccrn_jax.cli.terminal import note
from ccrn_jax.formats import export
from ccrn_jax.formats.cases import Case, of_search
from ccrn_jax.report import tables
from ccrn_jax.search import api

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
            last_first.callback(stopping.say_if_stopped, None)
            if self.plot and draw:
                last_first.callback(_draw, draw, self.plot)
            if self.outputs.output:
                export.write(self.outputs.output, self.kind, cases)

    def keep_best_so_far(self) -> contextlib.AbstractContextManager[None]:
        """If the command is stopped from now on, it delivers what the searches in here found."""
        searches: list[Callable[[], Any]] = []
        stopping.say_if_stopped(lambda: self._deliver_early([result() for result in searches]))
        return api.followed(searches)

    def _deliver_early(self, results: list) -> None:
        if not results:
            return note("stopped before any policy was found")
        note("stopped: these are the best policies so far")
        outputs = self.outputs
        if outputs.output and outputs.output.exists():
            note(f"{outputs.output} is left as it was")
            outputs = dataclasses.replace(outputs, output=None)
        kind = "region" if self.kind == "compare" else self.kind
        try:
            return Report(kind, outputs).deliver([of_search(result) for result in results])
        except OSError as error:
            return note(str(error))


def _draw(draw: Callable[[Any], Any], path: Path) -> None:
    from ccrn_jax.report import plots  # slow to import

    plots.save(draw(plots), path)
