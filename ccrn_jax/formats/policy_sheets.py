"""Which sheets of a workbook hold the policy: two named a and b, or one with a table."""

from collections.abc import Collection

from ccrn_jax.formats import contents, policy_matrices, policy_tables, spreadsheets
from ccrn_jax.formats.candidates import Candidate
from ccrn_jax.formats.contents import Unreadable
from ccrn_jax.formats.policy_tables import COLUMNS
from ccrn_jax.formats.spreadsheets import Row, Table


def candidates(sheets: dict[str, list[Row]]) -> list[Candidate]:
    """The policies in a workbook's sheets. Two sheets that could each be meant are refused."""
    if matrices := a_and_b(sheets):
        return [policy_matrices.candidate(*matrices)]
    if table := only_table(sheets, COLUMNS):
        return policy_tables.with_header(table)
    return [_without_header(sheets)]


def a_and_b(sheets: dict[str, list[Row]]) -> tuple[list[Row], list[Row]] | None:
    """The rows of the sheets that are named a and b, if there are both."""
    a_titles = [title for title in sheets if contents.plain_name(title) == "a"]
    b_titles = [title for title in sheets if contents.plain_name(title) == "b"]
    if not (a_titles and b_titles):
        return None
    _check_single(a_titles)
    _check_single(b_titles)
    return sheets[a_titles[0]], sheets[b_titles[0]]


def only_table(sheets: dict[str, list[Row]], columns: Collection[str]) -> Table | None:
    """The table under a header with these columns, if some sheet has one."""
    tables = {title: table for title, rows in sheets.items() if (table := _table(rows, columns))}
    _check_single(list(tables))
    return next(iter(tables.values()), None)


def _check_single(titles: list[str]) -> None:
    if len(titles) > 1:
        raise Unreadable(
            f"has a policy in each of the sheets {titles[0]!r} and {titles[1]!r}; save one alone"
        )


def _table(rows: list[Row], columns: Collection[str]) -> Table | None:
    """The table under a header in a sheet, if it has one."""
    if table := spreadsheets.table_in_sheet(rows, columns):
        return table
    return spreadsheets.table_in_text(_as_text(rows), columns)


def _as_text(rows: list[Row]) -> str:
    """The lines of a CSV file that was pasted into a sheet, or opened with the wrong delimiter.

    Commas are put back between the cells, since such a file may have been split at decimal ones.
    """
    return "\n".join(",".join(row.cells).replace("\n", " ") for row in rows)


def _without_header(sheets: dict[str, list[Row]]) -> Candidate:
    """The policy of the one sheet whose bare numbers are the columns i, j, a and b."""
    found = {}
    refusals = []
    for title, rows in sorted(sheets.items(), key=lambda sheet: -len(sheet[1])):
        numbers = spreadsheets.numbers_in_rows(rows) or spreadsheets.numbers_in_text(_as_text(rows))
        try:
            found[title] = policy_tables.without_header(numbers)
        except Unreadable as refusal:
            refusals.append(refusal)
    if not found:
        titles = ", ".join(map(repr, sheets)) or "none"
        cause = refusals[0] if refusals else "is empty"  # that of the longest sheet
        raise Unreadable(
            f"{cause}. Matrices need two sheets named a and b; those with cells are {titles:.200}"
        )
    _check_single(list(found))
    (candidate,) = found.values()
    return candidate
