"""Results as CSV, Parquet or an Excel workbook."""
