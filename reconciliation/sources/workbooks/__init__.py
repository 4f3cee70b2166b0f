"""The cells of a workbook. calamine reads them, in a process of its own: on a damaged file it can abort."""
