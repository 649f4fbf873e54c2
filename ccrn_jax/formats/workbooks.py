"""The sheets of an .xlsx workbook, each as the CSV that it would be saved as."""

import csv
import io
import warnings

from ccrn_jax.formats import contents


def sheets(content: bytes) -> dict[str, str]:
    """By name. A formula gives the value that was saved with it."""
    import openpyxl  # slow to import

    found, cells = {}, 0
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of styles and extensions that it does not keep
        for sheet in openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True):
            sheet.reset_dimensions()  # what a sheet says of its size may be wrong
            writer = csv.writer(text := io.StringIO(), lineterminator="\n")
            for row in sheet.iter_rows(values_only=True):
                contents.check_items(cells := cells + len(row) + 1)
                contents.check_unpacked(text.tell())
                writer.writerow(int(cell) if isinstance(cell, bool) else cell for cell in row)
            found[sheet.title] = text.getvalue()
    return found
