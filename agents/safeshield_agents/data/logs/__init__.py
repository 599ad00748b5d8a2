"""Read CSV logs as loggers and spreadsheets save them: text to cells, cells to tables, tables to flights."""
