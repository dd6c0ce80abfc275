"""What a store's results say of a campaign: each cell's life, its fade ahead, and the decisions that follow.

It reads results and never samples. The page, the report, the workbook, `export` and `learn` all ask it.
"""
