"""What does this file or frame hold?

The steps are: get the cells and find the table (`formats`), melt what runs across (`unfolding`), find the clock
(`time_columns`), and put the rows on its grid (`aligning`). Each step enters the lines that it sets aside in `account`.
"""
