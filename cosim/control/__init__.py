"""Controllers: `inverters` act in every slot, and `switching` policies in every interval."""
