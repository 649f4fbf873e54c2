"""Where results go. All of it is checked before the work starts."""

import contextlib
import dataclasses
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from ccrn_jax import checks, files
from ccrn_jax.analysis.cases import Case
from ccrn_jax.cli import flags, notes, stopping
from ccrn_jax.cli.terminal import note
from ccrn_jax.formats import export
from ccrn_jax.formats.saved import as_cases
from ccrn_jax.model.system import states
from ccrn_jax.report import tables
from ccrn_jax.search import api
from ccrn_jax.search.sweeps import Combination

PLOT_SUFFIXES = (".png", ".pdf", ".svg")


@dataclasses.dataclass(frozen=True)
class Report:
    kind: str
    outputs: flags.Outputs
    plots: flags.Plots = dataclasses.field(default_factory=flags.Plots)

    def check(self, cases: Sequence[Combination], loads: int, **inputs: Path | None) -> None:
        """`inputs` are files that must survive."""
        wanted = (
            ("output", self.outputs.output, export.SUFFIXES),
            ("plot", self.plots.plot, PLOT_SUFFIXES),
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
        size = loads * sum(states(case.net) for case in cases)
        if self.outputs.output:
            export.check_size("output", self.outputs.output.suffix.lower(), self.kind, size)
        if self.outputs.json:
            export.check_size("json", ".json", self.kind, size)
        given = [name for name, value in vars(self.plots).items() if value is not None]
        if given and not self.plots.plot:
            raise checks.BadValue(given[0], "needs --plot")
        if given and cases:
            self._drawing().check([case.model for case in cases])

    def deliver(self, result: Any, cases: Sequence[Case] | None = None) -> None:
        """Saves, draws and prints. If one fails, the others still run."""
        cases = cases or as_cases(result)[1]
        notes.on_results(cases)
        self._deliver(result, cases)

    def keep_best_so_far(self) -> contextlib.AbstractContextManager[None]:
        """If the command is stopped from now on, it delivers what the searches in here found."""
        searches: list[Callable[[], Any]] = []
        stopping.say_if_stopped(lambda: self._deliver_early([result() for result in searches]))
        return api.followed(searches)

    def _deliver(self, result: Any, cases: Sequence[Case]) -> None:
        with contextlib.ExitStack() as last_first:
            text = export.document if self.outputs.json else tables.results
            last_first.callback(lambda: print(text(self.kind, cases), flush=True))
            last_first.callback(stopping.say_if_stopped, None)
            if self.plots.plot:
                last_first.callback(self._drawing().save, result, cases)
            if self.outputs.output:
                export.write(self.outputs.output, self.kind, cases)

    def _deliver_early(self, results: list) -> None:
        if not results:
            return note("stopped before any policy was found")
        note("stopped: these are the best policies so far")
        outputs = self.outputs
        if outputs.output and outputs.output.exists():
            note(f"{outputs.output} is left as it was")
            outputs = dataclasses.replace(outputs, output=None)
        report = Report("region" if self.kind == "compare" else self.kind, outputs)
        try:
            return report._deliver(None, [result._cases()[0] for result in results])
        except OSError as error:
            return note(str(error))

    def _drawing(self) -> Any:
        from ccrn_jax.cli.figure import Drawing  # slow to import

        return Drawing(self.kind, self.plots)
