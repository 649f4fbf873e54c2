"""Where a command's results go: a file, a figure and the terminal.

All of it is checked before the work starts, so that a long search is not lost to a mistyped path.
"""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from ccrn_jax import checks, files
from ccrn_jax.analysis.cases import Case
from ccrn_jax.cli import flags, notes, stopping
from ccrn_jax.cli.terminal import note
from ccrn_jax.formats import export
from ccrn_jax.formats.saved import as_cases
from ccrn_jax.model.tabulated import entries
from ccrn_jax.report import tables
from ccrn_jax.search.results import Optimum
from ccrn_jax.search.running import StartedSearches
from ccrn_jax.search.sweeps import Combination

if TYPE_CHECKING:  # Matplotlib is slow to import
    from ccrn_jax.cli.figure import Drawing, Results

PLOT_SUFFIXES = (".png", ".pdf", ".svg")


@dataclasses.dataclass(frozen=True)
class Report:
    """The outputs that were asked of one command. `kind` is that command's name."""

    kind: str
    outputs: flags.Outputs
    plots: flags.Plots = dataclasses.field(default_factory=flags.Plots)
    every_load: bool = True  # whether to print each, as for loads that the user listed

    def check(self, cases: Sequence[Combination], loads: int, **inputs: Path | None) -> None:
        """Raises `BadValue` if the results of these cases at so many loads could not be delivered.

        `inputs` are the files that the command reads, by argument. No output may replace one.
        """
        output = self.outputs.output
        if output is not None:
            _check_path("output", output, export.SUFFIXES, inputs)
        if self.plots.plot is not None:
            _check_path("plot", self.plots.plot, PLOT_SUFFIXES, inputs)

        policy_entries = loads * sum(entries(case.net) for case in cases)
        if output is not None:
            export.check_size("output", output.suffix.lower(), self.kind, policy_entries)
        if self.outputs.json:
            export.check_size("json", ".json", self.kind, policy_entries)

        figure_flags = [name for name, value in vars(self.plots).items() if value is not None]
        if figure_flags and not self.plots.plot:
            raise checks.BadValue(figure_flags[0], "needs --plot")
        if figure_flags and cases:
            self._drawing().check(cases)

    def deliver(self, results: "Results", cases: Sequence[Case] | None = None) -> None:
        """Saves, draws and prints the results, and then gives any notes on them.

        `cases` stand in for the results' own, for a command that adds columns to them.
        """
        if not cases:
            _, cases = as_cases(results)
        try:
            self._save_draw_and_print(results, cases)
        finally:
            notes.on_results(cases)

    def deliver_best_if_stopped(self) -> StartedSearches:
        """Returns an empty record, to which the command adds each search that it starts.

        If the command is then stopped, or fails, what those searches have found is delivered.
        """
        started = StartedSearches()
        stopping.set_final_report(lambda: self._deliver_unfinished(started.results_so_far()))
        return started

    def _save_draw_and_print(self, results: "Results", cases: Sequence[Case]) -> None:
        """If one of the three fails, the later ones still run."""
        written = []
        try:
            try:
                if self.outputs.output:
                    export.write(self.outputs.output, self.kind, cases)
                    written.append(self.outputs.output)
            finally:
                if self.plots.plot:
                    self._drawing().save(results, cases, self.plots.plot)
                    written.append(self.plots.plot)
        finally:
            stopping.set_final_report(None)  # or a signal would print the results twice
            self._print(cases, written)

    def _print(self, cases: Sequence[Case], written: Sequence[Path]) -> None:
        """JSON stands alone. A table is followed by the files that were written."""
        if self.outputs.json:
            print(export.document(self.kind, cases), flush=True)
            return
        paragraphs = [tables.results(self.kind, cases, self.every_load)]
        if written:
            paragraphs.append(f"Wrote {' and '.join(map(str, written))}.")
        print(*paragraphs, sep="\n\n", flush=True)

    def _deliver_unfinished(self, results: list[Optimum]) -> None:
        """Prints the best so far, and saves it unless that would replace a file. No figure."""
        if not results:
            note("stopped before any policy was found")
            return
        note("stopped: these are the best policies so far")
        outputs = self.outputs
        if outputs.output and outputs.output.exists():
            note(f"{outputs.output} is left as it was")
            outputs = dataclasses.replace(outputs, output=None)
        kind = "region" if self.kind == "compare" else self.kind  # the searches have no times
        try:
            cases = [case for result in results for case in result._cases()]
            Report(kind, outputs, every_load=self.every_load)._save_draw_and_print(results, cases)
        except OSError as error:
            note(str(error))

    def _drawing(self) -> "Drawing":
        from ccrn_jax.cli.figure import Drawing

        return Drawing(self.kind, self.plots)


def _check_path(
    name: str, path: Path, suffixes: Collection[str], inputs: Mapping[str, Path | None]
) -> None:
    """Refuses an output that has another suffix, cannot be written, or is one of the `inputs`."""
    if path.suffix.lower() not in suffixes:
        raise checks.BadValue(name, f"must end in one of {', '.join(suffixes)}; got {path}")
    files.check_writable(name, path)
    for input_name, input_path in inputs.items():
        if input_path is not None and input_path.resolve() == path.resolve():
            raise checks.BadValue(name, f"would overwrite {flags.flag(input_name)} {input_path}")
