"""Write the small workbooks that tests/test_formats.py reads. Needs xlwt and odfpy."""

from pathlib import Path

ROWS = [
    ["Pay, by town"],
    [],
    ["town", "pay", "n"],
    ["Málaga", 1234.5, 1],
    ["None", 20000.25, 2],
    [None, None, 3],
    ["Łódź", -7.75, 4],
]

if __name__ == "__main__":
    import pandas as pd
    import xlwt

    folder = Path(__file__).with_name("files")
    pd.DataFrame(ROWS).to_excel(folder / "pay.ods", header=False, index=False)
    book = xlwt.Workbook()
    sheet = book.add_sheet("pay")
    for i, row in enumerate(ROWS):
        for j, cell in enumerate(row):
            sheet.write(i, j, cell)
    book.save(folder / "pay.xls")
